"""The account, for each band, of what became of the observations of one receiver or of a pair."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Bytes, Integers, Mask, Vector
from phasecal.estimation.grouping import changes
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.point_fix import point_fix
from phasecal.gnss.records import INCONSISTENT, Epoch
from phasecal.gnss.sight import look
from phasecal.gnss.signals import (
    BAND_COUNT,
    CHANNEL_STEP_HZ,
    POSITIONING_SYSTEMS,
    SATELLITE_COUNT,
    UNKNOWN_CHANNEL,
    band_name,
    select_bands,
    system_of_band,
)

# From which epoch on one stands for how many. Primes keep out of step with a slower base.
_SAMPLING = {33: 7, 257: 29, 1025: 113}
_TRACKED, _PHASE, _CHANNEL = 1, 2, 8  # bits beside INCONSISTENT


class Fate(IntEnum):
    """Of one satellite's observation on one band. The first that applies counts."""

    USED = 0
    REJECTED = 1
    MASKED = 2
    INCONSISTENT = 3
    NO_BASE_EPOCH = 4
    NOT_TRACKED_BY_ROVER = 5
    NOT_TRACKED_BY_BASE = 6
    UNHEALTHY = 7
    NO_ORBIT = 8
    NO_CHANNEL = 9
    NO_ROVER_PHASE = 10
    NO_BASE_PHASE = 11
    UNLIKE_CODES = 12
    ONE_BAND = 13
    ECLIPSED = 14
    UNSOLVED = 15  # nothing was wrong with it, but its epoch had no solution


class Usage(NamedTuple):
    """The rows that an estimator was given, and whether it kept each."""

    satellite: Integers
    band: Integers
    is_used: Mask
    has_phase: Mask


class ObservationAccount:
    def __init__(
        self,
        navigation: Navigation,
        mask_deg: float,
        signals: str | None = None,
        orbits: Orbits | None = None,
    ) -> None:
        self.mask_deg = mask_deg
        self.epochs = 0
        self.is_of_pair = self.is_of_ppp = False
        self.counts = np.zeros((BAND_COUNT, len(Fate)), np.int64)
        self.satellites = np.zeros((SATELLITE_COUNT, len(Fate)), np.int64)  # epochs of each fate
        self.signals: dict[int, tuple[set[int], set[int]]] = {}  # of rover and base, where unlike
        self.without_orbit_ns: dict[int, tuple[int, int]] = {}  # by system: first and last time
        self._navigation, self._orbits = navigation, orbits or navigation
        is_positioned = system_of_band(np.arange(BAND_COUNT)) < POSITIONING_SYSTEMS
        self._is_wanted = select_bands(signals) & is_positioned
        self._xyz_m: Vector | None = None
        self._weight = 1

    def count_epoch(self) -> bool:
        """Count an epoch, and return whether it is one to add."""
        self.epochs += 1
        self._weight = _SAMPLING.get(self.epochs, self._weight)
        return self.epochs % self._weight == 0

    def add_alone(self, epoch: Epoch) -> None:
        """Enter a receiver that has no base. What nothing is wrong with counts as used."""
        cells, fates = self._fates(epoch, epoch, None)
        self._enter(cells, np.where(fates == Fate.UNSOLVED, Fate.USED, fates), [epoch.time_ns])

    def add_ppp(self, epochs: Sequence[Epoch], fates: Integers) -> None:
        """Enter epochs whole, given the fate of each satellite (column) in each (row)."""
        self.is_of_ppp = True
        self.epochs += len(epochs)
        satellite, band, flags, phase_cycles = (
            np.concatenate([getattr(epoch, name) for epoch in epochs])
            for name in ("satellite", "band", "flags", "phase_cycles")
        )
        number = np.repeat(np.arange(len(epochs)), [len(epoch) for epoch in epochs])
        fate = fates[number, satellite]
        for cause, rows in (
            (Fate.INCONSISTENT, flags & INCONSISTENT > 0),
            (Fate.NO_ROVER_PHASE, np.isnan(phase_cycles)),
        ):
            fate[rows & (fate == Fate.ONE_BAND)] = cause
        cells = (number * SATELLITE_COUNT + satellite) * BAND_COUNT + band
        cells, first = np.unique(cells[self._is_wanted[band]], return_index=True)
        self._enter(cells, fate[self._is_wanted[band]][first], [epoch.time_ns for epoch in epochs])

    def add(
        self, rover: Epoch, base: Epoch | None, usage: Usage | None, xyz_m: Vector | None
    ) -> None:
        """Enter a rover epoch, the base epoch that served it, and what the estimator did."""
        self.is_of_pair = True
        cells, fates = self._fates(rover, base, xyz_m)
        if usage is not None:
            given = _cells(usage)
            fates[fates == Fate.UNSOLVED] = Fate.UNLIKE_CODES
            fates[_among(cells, given[usage.has_phase])] = Fate.REJECTED
            fates[_among(cells, given[usage.has_phase & usage.is_used])] = Fate.USED
            of_unlike_codes = cells[fates == Fate.UNLIKE_CODES]
            for role, epoch in enumerate((rover, base or rover) if len(of_unlike_codes) else ()):
                unlike = _among(_cells(epoch), of_unlike_codes)
                for band, signal in zip(epoch.band[unlike], epoch.signal[unlike], strict=True):
                    self.signals.setdefault(int(band), (set(), set()))[role].add(int(signal))
        self._enter(cells, fates, [rover.time_ns])

    def shares(self) -> dict[str, dict[str, float]]:
        """Return, by band, the share of its observations that met each fate."""
        return {
            band_name(band): {
                self.name_of(fate): round(self.counts[band, fate].item() / total, 3)
                for fate in Fate
                if self.counts[band, fate]
            }
            for band, total in enumerate(self.counts.sum(axis=1).tolist())
            if total
        }

    def name_of(self, fate: Fate) -> str:
        alone = {Fate.USED: "usable", Fate.NO_ROVER_PHASE: "no_phase"}
        return alone[fate] if fate in alone and not self.is_of_pair else fate.name.lower()

    def _fates(
        self, rover: Epoch, base: Epoch | None, xyz_m: Vector | None
    ) -> tuple[Integers, Integers]:
        """Return the wanted cells that either receiver tracks, and their fates."""
        of_rover, of_base = _facts(rover), _facts(base or rover)
        (cells,) = ((of_rover | of_base) > 0).nonzero()
        cells = cells[self._is_wanted[cells % BAND_COUNT]]
        satellite, band = np.divmod(cells, BAND_COUNT)
        of_rover, of_base = of_rover[cells], of_base[cells]
        has_orbit, elevation_rad = self._sky(satellite, rover, xyz_m)
        # Observations alone, with no navigation data at all, are an ordinary thing to inspect.
        is_judged, either = self.is_of_pair or self._navigation.has_ephemerides, of_rover | of_base
        is_tuned = (either & _CHANNEL > 0) | (
            self._navigation.channels[satellite] != UNKNOWN_CHANNEL
        )
        is_unhealthy = ~has_orbit
        is_unhealthy[~has_orbit] = self._navigation.is_unhealthy(
            satellite[~has_orbit], rover.time_ns
        )
        applies = {
            Fate.MASKED: elevation_rad < math.radians(self.mask_deg),
            Fate.INCONSISTENT: either & INCONSISTENT > 0,
            Fate.NO_BASE_EPOCH: np.full(len(cells), base is None),
            Fate.NOT_TRACKED_BY_ROVER: of_rover == 0,
            Fate.NOT_TRACKED_BY_BASE: of_base == 0,
            Fate.UNHEALTHY: is_unhealthy,
            Fate.NO_ORBIT: ~has_orbit & is_judged,
            Fate.NO_CHANNEL: (CHANNEL_STEP_HZ[band] > 0) & ~is_tuned & is_judged,
            Fate.NO_ROVER_PHASE: of_rover & _PHASE == 0,
            Fate.NO_BASE_PHASE: of_base & _PHASE == 0,
            Fate.UNSOLVED: np.ones(len(cells), np.bool_),
        }
        return cells, np.fromiter(applies, np.int64)[np.array([*applies.values()]).argmax(axis=0)]

    def _sky(self, satellite: Integers, rover: Epoch, xyz_m: Vector | None) -> tuple[Mask, Vector]:
        """Return whether each satellite has an orbit, and its elevation if that can be known."""
        states = self._orbits.states(
            satellite.astype(np.int16), rover.time_ns, np.zeros(len(satellite))
        )
        has_orbit = np.isfinite(states.clock_s)
        if xyz_m is None and self._xyz_m is None and self.mask_deg and has_orbit.any():
            fix = point_fix(rover, self._navigation, orbits=self._orbits, mask_deg=0.0)
            xyz_m = fix.xyz_m if fix else None
        self._xyz_m = self._xyz_m if xyz_m is None else xyz_m
        if self._xyz_m is None:
            return has_orbit, np.full(len(satellite), np.nan)
        return has_orbit, look(states, self._xyz_m, rover.time_ns).elevation_rad

    def _enter(self, cells: Integers, fates: Integers, times_ns: Sequence[int]) -> None:
        """Cells count on from one epoch to the next."""
        slot, band = np.divmod(cells, BAND_COUNT)
        np.add.at(self.counts, (band, fates), self._weight)
        met = np.sort(slot * len(Fate) + fates)
        np.add.at(
            self.satellites.reshape(-1), met[changes(met)] % self.satellites.size, self._weight
        )
        if (is_lacking := fates == Fate.NO_ORBIT).any():
            group = slot // SATELLITE_COUNT * POSITIONING_SYSTEMS + system_of_band(band)
            has_none = np.bincount(group, is_lacking) > np.bincount(group, ~is_lacking)
            for each in np.flatnonzero(has_none).tolist():
                number, system = divmod(each, POSITIONING_SYSTEMS)
                first_ns, *_ = self.without_orbit_ns.get(system, (times_ns[number],))
                self.without_orbit_ns[system] = first_ns, times_ns[number]


def _cells(rows: Epoch | Usage) -> Integers:
    return rows.satellite * np.int64(BAND_COUNT) + rows.band


def _facts(epoch: Epoch) -> Bytes:
    """Return for each cell what is true of any of its signals."""
    facts = np.zeros(SATELLITE_COUNT * BAND_COUNT, np.uint8)
    has_phase = np.isfinite(epoch.code_m + epoch.phase_cycles)
    of_rows = _TRACKED + _PHASE * has_phase + _CHANNEL * (epoch.channel != UNKNOWN_CHANNEL)
    np.bitwise_or.at(facts, _cells(epoch), of_rows.astype(np.uint8) | epoch.flags & INCONSISTENT)
    return facts


def _among(cells: Integers, others: Integers) -> Mask:
    """Do as np.isin, which is far slower on arrays this short."""
    is_other = np.zeros(SATELLITE_COUNT * BAND_COUNT, np.bool_)
    is_other[others] = True
    return is_other[cells]
