"""The live page of `--web`."""
