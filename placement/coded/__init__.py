"""Placement of MDS-coded packets, after Liao, Wong, Zhang, Zheng and Yang."""
