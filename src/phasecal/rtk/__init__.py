"""Relative positioning of a rover against a base."""
