"""Synthetic skies and virtual receivers."""
