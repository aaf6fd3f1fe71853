"""Admission rules for stock Squid, nginx and Varnish."""
