"""u-blox receivers."""
