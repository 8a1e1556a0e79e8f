"""Filling a base epoch with the latest data of the satellites that it lacks.

A radio link loses the message of one system and delivers the next. The older observations stay
good for a while, once they are put on the newer epoch's receiver clock.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from phasecal.arrays import Integers, Mask, Vector, any_of
from phasecal.estimation.grouping import median
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.records import Epoch
from phasecal.gnss.sight import look
from phasecal.gnss.signals import (
    LIGHT_SPEED_MPS,
    UNKNOWN_CHANNEL,
    frequency_hz,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.arcs import TrackedEpoch, unbroken_rows

_MIN_CLOCK_WITNESSES = 3  # fewer could not outvote a slip
_CODE_CLOCK_JUMP_M = 1000.0  # some receivers step their codes by a millisecond, and not the phases


def fill_gaps(
    earlier: TrackedEpoch,
    latest: TrackedEpoch,
    orbits: Orbits,
    channels: Integers,
    xyz_m: Vector,
    max_lag_s: float,
    idle: Callable[[], Mask],
) -> TrackedEpoch:
    """Return `latest`, with the rows of `earlier` whose satellites it lacks, unless `idle`."""
    old, new = earlier.epoch, latest.epoch
    if old.satellite.tobytes() == new.satellite.tobytes():
        return latest
    needless = idle()
    needless[new.satellite] = True
    lag_s = earlier.lag_s + (new.time_ns - old.time_ns) / SECOND_NS
    lacking = ~needless[old.satellite] & (lag_s <= max_lag_s)
    if not any_of(lacking):
        return latest
    were, are = unbroken_rows(earlier, latest)
    has_code = np.isfinite(old.code_m[were] + new.code_m[are])
    were, are = were[has_code], are[has_code]
    if len(were) < _MIN_CLOCK_WITNESSES:
        return latest
    before, after, kept = old.take(were), new.take(are), old.take(lacking)

    code_m = np.concatenate([after.code_m, before.code_m])
    offset_s = -code_m / LIGHT_SPEED_MPS - np.concatenate([latest.lag_s[are], lag_s[were]])
    states = orbits.states(np.concatenate([after.satellite] * 2), new.time_ns, offset_s)
    moved_m = np.subtract(*look(states, xyz_m, new.time_ns).range_m.reshape(2, -1))
    phase_m = (after.phase_cycles - before.phase_cycles) * _wavelength_m(after, channels) - moved_m
    clock_m, code_clock_m = median(phase_m), median(after.code_m - before.code_m - moved_m)
    witnesses = np.count_nonzero(np.isfinite(phase_m))
    if witnesses < _MIN_CLOCK_WITNESSES or abs(code_clock_m - clock_m) > _CODE_CLOCK_JUMP_M:
        return latest
    # A clock that is ahead adds alike to codes, phases and tags.
    kept.code_m[:] += clock_m
    kept.phase_cycles[:] += clock_m / _wavelength_m(kept, channels)
    columns: dict[str, Any] = {
        column.name: np.concatenate([values, getattr(kept, column.name)])
        for column in fields(Epoch)
        if isinstance(values := getattr(new, column.name), np.ndarray)
    }
    return TrackedEpoch(
        replace(new, **columns),
        np.concatenate([latest.arc, earlier.arc[lacking]]),
        np.concatenate([latest.lag_s, lag_s[lacking] - clock_m / LIGHT_SPEED_MPS]),
        latest.signals_seen,
    )


def _wavelength_m(epoch: Epoch, channels: Integers) -> Vector:
    channel = np.where(epoch.channel == UNKNOWN_CHANNEL, channels[epoch.satellite], epoch.channel)
    return LIGHT_SPEED_MPS / frequency_hz(epoch.band, channel)
