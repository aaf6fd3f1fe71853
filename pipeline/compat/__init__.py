"""Keeps programs working that were written against earlier releases. New code needs none of it."""
