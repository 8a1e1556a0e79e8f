"""The signals that a simulated receiver can track: one column for each satellite and band."""

from collections.abc import Mapping

import numpy as np

from phasecal.arrays import Mask, Vector
from phasecal.gnss.signals import (
    CHANNEL_STEP_HZ,
    LIGHT_SPEED_MPS,
    band_of,
    frequency_hz,
    satellite_id,
    select_bands,
    signal_id,
    signal_name,
    system_of,
    system_of_band,
)
from phasecal.simulator.scenario import USUAL_TRACKING, Biases, Receiver, SignalEvent, Spell
from phasecal.simulator.sky.view import Sky


def tracked_signals(receiver: Receiver, selection: str) -> list[str]:
    """Return the names of a receiver's signals on the selected bands."""
    own_bands = {name[:2] for name in receiver.tracking}
    names = {*receiver.tracking, *(name for name in USUAL_TRACKING if name[:2] not in own_bands)}
    selected = select_bands(selection)
    return sorted((name for name in names if selected[band_of(signal_id(name))]), key=signal_id)


def value_for(signal: str, values: Mapping[str, float]) -> float:
    """Add up what a table gives for a signal's system, for its band and for itself."""
    return sum((value for group, value in values.items() if signal.startswith(group)), 0.0)


class Channels:
    def __init__(self, receiver: Receiver, selection: str, sky: Sky) -> None:
        signals = np.array([signal_id(n) for n in tracked_signals(receiver, selection)], np.int16)
        systems = system_of_band(band_of(signals))
        # `source` is the satellite's column in a View.
        self.source, self._kind = np.nonzero(system_of(sky.satellites[:, None]) == systems)
        self._names = [signal_name(signal) for signal in signals.tolist()]
        self.satellite, self.signal = sky.satellites[self.source], signals[self._kind]
        self.band = band_of(self.signal)
        self.channel = sky.channels[self.source]
        self.wavelength_m = LIGHT_SPEED_MPS / frequency_hz(self.band, self.channel)

    def __len__(self) -> int:
        return len(self.signal)

    def touched_by(self, event: SignalEvent) -> Mask:
        named = np.array([name.startswith(event.signals or "") for name in self._names])
        listed = np.isin(self.satellite, [satellite_id(name) for name in event.satellites])
        touched: Mask = named[self._kind] & (listed | (not event.satellites))
        return touched

    def during(self, spells: tuple[Spell, ...], at_s: Vector) -> Mask:
        """Return by instant and channel whether one of the spells holds."""
        cells = np.zeros((len(at_s), len(self)), np.bool_)
        for spell in spells:
            lasting = (at_s >= spell.at_s) & (at_s < spell.at_s + spell.duration_s)
            if lasting.any():
                cells |= lasting[:, None] & self.touched_by(spell)
        return cells

    def biases(self, biases: Biases) -> tuple[Vector, Vector]:
        """Return what the biases add to each code in metres, and to each phase in cycles."""
        channel = np.where(CHANNEL_STEP_HZ[self.band] > 0, self.channel, 0)
        code_m = self._spread(biases.code_isb_m) + channel * biases.code_ifb_m
        ifb_cycles = channel * biases.ifb_rate_m / self.wavelength_m
        return code_m, self._spread(biases.fractional_isb) + ifb_cycles

    def _spread(self, values: Mapping[str, float]) -> Vector:
        return np.array([value_for(name, values) for name in self._names])[self._kind]
