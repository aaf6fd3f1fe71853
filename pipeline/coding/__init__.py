"""Real Reed-Solomon packets on disk. `cellcache.pipeline.packets` has the two calls."""
