"""The problems of `cellcache solve`. Each is a function `(problem, exact, time_limit)`."""

from cellcache.plugins import register

register("problem", "hierarchical", ".hierarchical:solve")
register("problem", "probabilistic", ".probabilistic:solve")
register("problem", "comp", ".comp:solve")
register("problem", "mds-unicast", ".coded:unicast")
register("problem", "mds-uniform", ".coded:uniform")
register("problem", "mds-popularity", ".coded:popularity")
register("problem", "mds-multicast", ".coded:multicast")
register("problem", "mds-cooperative", ".coded:cooperative")
register("problem", "mds-multicast-cooperative", ".coded:multicast_cooperative")
register("problem", "mds-cluster", ".coded:cluster")
register("problem", "mds-cluster-direct", ".coded:cluster_direct")
