"""Turns a coded plan into Reed-Solomon packets, and packets back into files."""
