"""The schemes that store whole items. Each is a `Scheme`."""

from cellcache.plugins import register

register("scheme", "preference", ".preference:PREFERENCE")
register("scheme", "popular", ".preference:POPULAR")
register("scheme", "collaborative", ".hierarchical:COLLABORATIVE")
register("scheme", "femtocaching", ".hierarchical:FEMTOCACHING")
