"""The formats of logs. Each is a `TableFormat` or a `LineFormat`; tables are tried first."""

from cellcache.plugins import register

register("format", "parquet", ".parquet:PARQUET")
register("format", "jsonl", ".records:JSONL")
register("format", "table", ".delimited:DELIMITED")
register("format", "squid", ".format:SQUID")
register("format", "common", ".format:COMMON")
register("format", "combined", ".format:COMMON")
