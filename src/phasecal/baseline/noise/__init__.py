"""Estimating a receiver pair's noise model from a static session."""
