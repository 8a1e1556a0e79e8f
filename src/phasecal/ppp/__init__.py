"""Precise point positioning and time differencing."""
