"""One ephemeris evaluated on its own."""

import numpy as np

from phasecal.gnss.orbits.broadcast import evaluate, to_row


def ephemeris_state(ephemeris, time_ns):
    """Return position in metres and clock in seconds, whatever the health and age."""
    position_m, _, clock_s, _ = evaluate(
        to_row(ephemeris)[None],
        np.array([ephemeris.toe_ns]),
        np.zeros(1, np.int16),
        time_ns,
        np.zeros(1),
    )
    return position_m[0], float(clock_s[0])
