"""`cellcache serve`: the deployed strategy, run live on the logs of real caches."""
