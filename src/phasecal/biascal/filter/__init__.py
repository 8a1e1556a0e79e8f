"""The estimation of a receiver pair's phase biases."""
