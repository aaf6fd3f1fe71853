"""The formats of logs. Each is a `TableFormat` or a `LineFormat`; tables are tried first."""

from cellcache.plugins import register

register("format", "parquet", ".parquet:PARQUET")
register("format", "oracle-general", ".oracle_general:ORACLE_GENERAL")
register("format", "w3c", ".w3c:W3C")
register("format", "jsonl", ".json_lines:JSONL")
register("format", "table", ".delimited:DELIMITED")
# A line takes the first format that it fits, so the most lenient comes last.
for _name in ("squid", "lancache", "s3", "haproxy", "alb", "bunny", "common"):
    register("format", _name, f"cellcache.datasets.readers.layouts:{_name.upper()}")
register("format", "combined", "cellcache.datasets.readers.layouts:COMMON")
