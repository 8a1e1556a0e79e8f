"""Virtual receivers: their commands, settings and positions."""
