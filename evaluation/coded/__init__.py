"""The closed loop of the coded schemes: plans in fractions, and delivery by multicast."""
