"""Plans and a trace to figures: replay, reactive caches, bounds and studies."""
