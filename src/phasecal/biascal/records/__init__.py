"""Calibrations as they are stored, exported and applied."""
