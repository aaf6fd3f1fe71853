"""The DVC project: the files that `cellcache init` writes, and the commands that they run."""
