"""The reactive policies. Each is a `Policy`."""

from cellcache.plugins import register

register("policy", "fifo", ".recency:FIFO")
register("policy", "lru", ".recency:LRU")
register("policy", "lru-min-uses-2", ".recency:MIN_USES_2")
register("policy", "lru-min-uses-3", ".recency:MIN_USES_3")
register("policy", "lru-min-uses-5", ".recency:MIN_USES_5")
register("policy", "lru-min-uses-8", ".recency:MIN_USES_8")
register("policy", "sieve", ".recency:SIEVE")
register("policy", "lfu", ".frequency:LFU")
register("policy", "perfect-lfu", ".frequency:PERFECT_LFU")
register("policy", "lfuda", ".frequency:LFUDA")
register("policy", "gdsf", ".frequency:GDSF")
register("policy", "arc", ".arc:ARC")
register("policy", "s3fifo", ".s3fifo:S3FIFO")
register("policy", "random", ".random:RANDOM")
