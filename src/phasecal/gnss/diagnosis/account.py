"""The account, for each band, of what became of the observations of one receiver or of a pair."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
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
_SAMPLING = ((256, 29), (32, 7), (0, 1))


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
        self._weight = next(weight for since, weight in _SAMPLING if self.epochs > since)
        return self.epochs % self._weight == 0

    def add_alone(self, epoch: Epoch) -> None:
        """Enter a receiver that has no base. What nothing is wrong with counts as used."""
        cells = np.unique(self._cells(epoch))
        fates = self._fates(cells, epoch, epoch, None)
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
        cells = np.union1d(self._cells(rover), self._cells(base or rover))
        fates = self._fates(cells, rover, base, xyz_m)
        if usage is not None:
            given = usage.satellite * np.int64(BAND_COUNT) + usage.band
            fates[fates == Fate.UNSOLVED] = Fate.UNLIKE_CODES
            fates[_among(cells, given[usage.has_phase])] = Fate.REJECTED
            fates[_among(cells, given[usage.has_phase & usage.is_used])] = Fate.USED
            for role, epoch in enumerate((rover, base or rover)):
                unlike = _among(
                    self._cells(epoch, all_rows=True), cells[fates == Fate.UNLIKE_CODES]
                )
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

    def _cells(self, epoch: Epoch, all_rows: bool = False) -> Integers:
        cells = epoch.satellite * np.int64(BAND_COUNT) + epoch.band
        return cells if all_rows else cells[self._is_wanted[epoch.band]]

    def _fates(
        self, cells: Integers, rover: Epoch, base: Epoch | None, xyz_m: Vector | None
    ) -> Integers:
        satellite, band = np.divmod(cells, BAND_COUNT)
        has_orbit, elevation_rad = self._sky(satellite, rover, xyz_m)
        # Observations alone, with no navigation data at all, are an ordinary thing to inspect.
        is_judged = self.is_of_pair or self._navigation.has_ephemerides

        def where(epoch: Epoch, rows: Mask | slice) -> Mask:
            return _among(cells, self._cells(epoch, all_rows=True)[rows])

        is_tracked, has_phase, is_inconsistent, has_channel = np.array([
            (
                where(epoch, slice(None)),
                where(epoch, np.isfinite(epoch.code_m + epoch.phase_cycles)),
                where(epoch, epoch.flags & INCONSISTENT > 0),
                where(epoch, epoch.channel != UNKNOWN_CHANNEL),
            )
            for epoch in (rover, base or rover)
        ]).transpose(1, 0, 2)  # fmt: skip
        is_tuned = has_channel.any(axis=0) | (
            self._navigation.channels[satellite] != UNKNOWN_CHANNEL
        )
        applies = {
            Fate.MASKED: elevation_rad < math.radians(self.mask_deg),
            Fate.INCONSISTENT: is_inconsistent.any(axis=0),
            Fate.NO_BASE_EPOCH: np.full(len(cells), base is None),
            Fate.NOT_TRACKED_BY_ROVER: ~is_tracked[0],
            Fate.NOT_TRACKED_BY_BASE: ~is_tracked[1],
            Fate.UNHEALTHY: ~has_orbit & self._navigation.is_unhealthy(satellite, rover.time_ns),
            Fate.NO_ORBIT: ~has_orbit & is_judged,
            Fate.NO_CHANNEL: (CHANNEL_STEP_HZ[band] > 0) & ~is_tuned & is_judged,
            Fate.NO_ROVER_PHASE: ~has_phase[0],
            Fate.NO_BASE_PHASE: ~has_phase[1],
        }
        return np.select(list(applies.values()), list(map(int, applies)), int(Fate.UNSOLVED))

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
        met = np.unique(slot * len(Fate) + fates) % self.satellites.size
        np.add.at(self.satellites.reshape(-1), met, self._weight)
        if (is_lacking := fates == Fate.NO_ORBIT).any():
            group = slot // SATELLITE_COUNT * POSITIONING_SYSTEMS + system_of_band(band)
            has_none = np.bincount(group, is_lacking) > np.bincount(group, ~is_lacking)
            for each in np.flatnonzero(has_none).tolist():
                number, system = divmod(each, POSITIONING_SYSTEMS)
                first_ns, *_ = self.without_orbit_ns.get(system, (times_ns[number],))
                self.without_orbit_ns[system] = first_ns, times_ns[number]


def _among(cells: Integers, others: Integers) -> Mask:
    """Do as np.isin, which is far slower on arrays this short."""
    is_other = np.zeros(SATELLITE_COUNT * BAND_COUNT, np.bool_)
    is_other[others] = True
    return is_other[cells]
