"""Strategies that are more than a scheme or a policy. Each is called to give a new `Strategy`."""

from cellcache.plugins import register

register("strategy", "proactive", ".proactive:Proactive")
register("strategy", "prefetching", ".prefetching:Prefetching")
register("strategy", "hierarchical", ".hierarchical:Hierarchical")
register("strategy", "steered", ".steered:Steered")
register("strategy", "probabilistic", ".probabilistic:Probabilistic")
register("strategy", "comp", ".ultradense:Comp")
register("strategy", "d2d", ".ultradense:D2D")
register("strategy", "cross-tier", ".ultradense:CrossTier")
register("strategy", "mds-unicast", ".coded:UNICAST")
register("strategy", "mds-uniform", ".coded:UNIFORM")
register("strategy", "mds-popularity", ".coded:POPULARITY")
register("strategy", "mds-multicast", ".coded:MULTICAST")
register("strategy", "mds-cooperative", ".coded:COOPERATIVE")
register("strategy", "mds-multicast-cooperative", ".coded:MULTICAST_COOPERATIVE")
register("strategy", "mds-cluster", ".coded:CLUSTER")
register("strategy", "mds-cluster-direct", ".coded:CLUSTER_DIRECT")
register("strategy", "mds-whole", ".coded:WHOLE")
register("strategy", "infinite", ".bounds:Infinite")
register("strategy", "belady", ".bounds:Belady")
register("strategy", "oracle", ".bounds:Oracle")
