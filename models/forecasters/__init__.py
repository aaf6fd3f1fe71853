"""The forecasters. Each is a subclass of `Forecaster`."""

from cellcache.plugins import register

register("forecaster", "decayed", "cellcache.models.counting.counter:Counter")
register("forecaster", "global-counts", "cellcache.models.counting.counter:GlobalCounter")
register("forecaster", "preference", ".preference:Preference", needs_training=True)
register("forecaster", "recent-preference", ".preference:RecentPreference", needs_training=True)
register("forecaster", "learned", ".learned:Learned", needs_training=True)
register("forecaster", "boosted", ".learned:Boosted", needs_training=True)
