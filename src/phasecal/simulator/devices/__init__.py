"""Virtual receivers: their command interfaces and their ports."""
