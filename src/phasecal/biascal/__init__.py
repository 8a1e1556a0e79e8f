"""Calibration of a receiver pair's phase biases."""
