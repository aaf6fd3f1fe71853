"""Plans and a trace to metrics: replay, reactive caches, bounds and studies."""
