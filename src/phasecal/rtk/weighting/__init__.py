"""The stochastic model of the single differences."""
