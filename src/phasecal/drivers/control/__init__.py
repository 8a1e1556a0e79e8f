"""Talking to live receivers: finding them, setting them up and keeping them connected."""
