"""The adjustment of a static session as a whole."""
