"""The adjustment of a whole static session at once (Yu 2017)."""
