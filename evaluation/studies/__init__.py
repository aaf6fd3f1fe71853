"""The studies of `cellcache study`. Each is a `Study`."""

from cellcache.plugins import register

register("study", "preference", ".preference:STUDY")
register("study", "collaborative", ".collaborative:STUDY")
register("study", "coded", ".coded:STUDY")
register("study", "probabilistic", ".probabilistic:STUDY")
register("study", "comp", ".comp:STUDY")
