"""Quantiles for test statistics. Importing scipy.stats would double a short run's time."""

import math

SPACE_LIMIT = 30.7  # chi-square of three degrees, at a false-alarm rate of one in a million


def chi_square_limit(freedom: float, normal_quantile: float) -> float:
    """Return the chi-square quantile that matches a normal one (Wilson and Hilferty, 1931)."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + normal_quantile * math.sqrt(spread)) ** 3
