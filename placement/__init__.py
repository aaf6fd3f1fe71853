"""Demand and a network to what to store. Arrays in, arrays out."""
