"""Takes a plan to real HTTP caches."""
