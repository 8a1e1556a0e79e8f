"""Centimetre RTK between GNSS receivers of different makes."""
