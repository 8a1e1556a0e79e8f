"""Solutions as tables, tracks and sentences."""
