"""Lin et al.: caching in stations that share contents and transmit them jointly."""
