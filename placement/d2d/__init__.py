"""Lin et al.: caching on devices, which serve each other within virtual clusters."""
