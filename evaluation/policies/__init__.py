"""The reactive policies. Each is a `Policy`."""

from cellcache.plugins import register

register("policy", "fifo", ".recency:FIFO")
register("policy", "lru", ".recency:LRU")
register("policy", "sieve", ".recency:SIEVE")
register("policy", "lfu", ".frequency:LFU")
register("policy", "perfect-lfu", ".frequency:PERFECT_LFU")
register("policy", "gdsf", ".frequency:GDSF")
register("policy", "arc", ".arc:ARC")
register("policy", "s3fifo", ".s3fifo:S3FIFO")
register("policy", "random", ".random:RANDOM")
