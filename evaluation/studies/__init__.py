"""One study of `cellcache study` per module."""
