"""Observed minus computed ranges. Many epochs are modelled at once, which is what makes it fast."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from phasecal.arrays import Columns, Integers, Mask, Matrix, Vector
from phasecal.gnss.corrections.attitude import body_axes, wind_up_cycles, yaw_is_uncertain
from phasecal.gnss.corrections.sun_moon import EARTH_GM
from phasecal.gnss.diagnosis.account import Fate
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.precise import PreciseOrbits, relativity_s
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import (
    GLONASS,
    GPS,
    IS_BEIDOU_GEO,
    LIGHT_SPEED_MPS,
    band_of,
    system_of,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.gnss.vectors import length
from phasecal.ppp.arcs import Arcs
from phasecal.ppp.broadcast import BROADCAST_SIGMA_M, BROADCAST_WALK_M, BroadcastSatellites
from phasecal.ppp.code_fix import code_fixes, travelled_m
from phasecal.ppp.combinations import DualBand, choose_bands
from phasecal.ppp.site import Places, StationModel

_PHASE_SIGMA_M = 0.002  # of one band, times sqrt(1 + 1 / sin² elevation)
CODE_TO_PHASE = 100.0  # the ratio of their sigmas, as in Hu (2021) eq. 4
# A code's lasting error over an arc, by system: multipath, and biases of channel or signal.
_CODE_BIAS_SIGMA_M = np.array([0.4, 2.0, 0.3, 1.5, 0.5])
_OTHER_BANDS_SIGMA_M = 3.0  # on bands that the clocks do not refer to, without a bias product
# How far errors of orbit and antenna let a phase wander in an hour.
_WALK_M = np.array([0.004, 0.008, 0.004, 0.008, 0.008])
_UNMODELLED_WALK_M = 0.03
_MINUTE_NS = 60 * SECOND_NS


@dataclass(frozen=True, slots=True, eq=False)
class Ranges(Columns):
    """The linearised ionosphere-free observations: one row for each satellite of an epoch."""

    satellite: Integers
    arc: Integers
    design: Matrix  # by marker x, y and z, wet zenith delay, and east and north gradient
    code_m: Vector
    phase_m: Vector
    phase_variance_m2: Vector
    product_variance_m2: Vector  # of interpolating the satellite's clock and orbit
    code_bias_sigma_m: Vector
    walk_m: Vector  # in an hour
    is_broadcast: Mask
    step_noise_m: Vector  # what is known to be noise in the phase's change since the last epoch


@dataclass(frozen=True, slots=True, eq=False)
class ModelledEpoch:
    time_ns: int
    marker_m: Vector  # about which the ranges are linearised
    axes: Matrix  # east, north and up
    dry_m: float  # zenith delay, which the ranges are freed of
    dry_per_m: Vector  # its change with the marker's position
    wet_m: float  # a first guess
    ranges: Ranges

    def explained_m(self, shared: Vector) -> Vector:
        """Return the part of each range that the six parameters of `Ranges.design` explain."""
        design = self.ranges.design
        return design[:, :3] @ (shared[:3] - self.marker_m) + design[:, 3:] @ shared[3:6]


@dataclass(frozen=True, slots=True, eq=False)
class _Satellites(Columns):
    """Centres of mass and clocks when the signals left."""

    position_m: Matrix
    velocity_mps: Matrix
    clock_m: Vector
    product_variance_m2: Vector
    toe_ns: Integers  # of a broadcast ephemeris, which gives the antenna's position; or else 0


class RangeModel:
    def __init__(
        self,
        site: StationModel,
        orbits: PreciseOrbits,
        navigation: Navigation,
        arcs: Arcs,
        mask_deg: float,
    ) -> None:
        self._site, self._orbits, self._navigation, self._arcs = site, orbits, navigation, arcs
        self._broadcast = BroadcastSatellites(navigation, orbits)
        self._mask_rad = np.radians(mask_deg)
        self.without_bias: set[int] = set()  # satellites, which are used all the same

    def model(self, epochs: Sequence[Epoch], fates: Integers) -> dict[int, ModelledEpoch]:
        """Return the epochs that have usable satellites, by their time.

        `fates`, by epoch and satellite, is told how far each satellite with two bands has got.
        """
        signals = choose_bands(epochs, self._navigation.channels)
        fates[signals.epoch, signals.satellite] = Fate.NO_CHANNEL
        signals = signals.take(np.isfinite(signals.frequency_hz[:, 0]))
        satellites = self._satellites(signals)
        known = np.isfinite(satellites.clock_m)
        fates[signals.epoch, signals.satellite] = np.where(known, Fate.UNSOLVED, Fate.NO_ORBIT)
        if not known.any():
            return {}
        signals, satellites = signals.take(known), satellites.take(known)
        code_m = signals.ionosphere_free(signals.code_m) + satellites.clock_m
        antenna_m, good = code_fixes(
            signals.epoch, system_of(signals.satellite), satellites.position_m, code_m
        )
        if not good.any():
            return {}
        return self._linearise(signals.take(good), satellites.take(good), antenna_m[good], fates)

    def _satellites(self, signals: DualBand) -> _Satellites:
        offset_s = -signals.ionosphere_free(signals.code_m) / LIGHT_SPEED_MPS
        clock_s, _, variance_s2 = self._orbits.clocks(signals.satellite, signals.time_ns, offset_s)
        position_m, velocity_mps = self._orbits.centres_of_mass(
            signals.satellite, signals.time_ns, offset_s - clock_s
        )
        clock_m = LIGHT_SPEED_MPS * (clock_s + relativity_s(position_m, velocity_mps))
        # No navigation satellite is elsewhere; a damaged table can say otherwise.
        clock_m[~(np.abs(length(position_m) - 3.5e7) < 1.5e7)] = np.nan
        variance_m2 = variance_s2 * LIGHT_SPEED_MPS**2
        variance_m2 += self._orbits.extrapolation_sigma_m(signals.time_ns) ** 2
        toe_ns = np.zeros(len(clock_m), np.int64)
        if (rows := np.isnan(clock_m)).any():
            spare = self._broadcast.states(signals.take(rows))
            position_m[rows], velocity_mps[rows], clock_m[rows], toe_ns[rows] = spare
            variance_m2[rows] = 0.0
        return _Satellites(position_m, velocity_mps, clock_m, variance_m2, toe_ns)

    def _linearise(
        self, signals: DualBand, satellites: _Satellites, antenna_m: Matrix, fates: Integers
    ) -> dict[int, ModelledEpoch]:
        times_ns, first, member = np.unique(signals.time_ns, return_index=True, return_inverse=True)
        places = Places(self._site, times_ns, antenna_m[first])
        view = _View(satellites, antenna_m, places, member)
        is_broadcast = satellites.toe_ns > 0
        antennas_m, calibrated, steady = self._satellite_antennas(signals, satellites, view)
        computed_m = (
            view.range_m - satellites.clock_m + antennas_m + self._receiver_m(signals, view)
        )
        code_bias_m, code_bias_sigma_m = self._code_biases_m(signals, is_broadcast)
        arc, repair_m, step_noise_m = self._arcs.follow(signals, view.wind_up_cycles)
        noise_m2 = (_PHASE_SIGMA_M * length(signals.coefficients)) ** 2
        ranges = Ranges(
            satellite=signals.satellite,
            # The range jumps from one ephemeris to the next, so each has its own ambiguity.
            arc=arc + (satellites.toe_ns // _MINUTE_NS << 32),
            design=view.design,
            code_m=signals.ionosphere_free(signals.code_m) - code_bias_m - computed_m,
            phase_m=signals.ionosphere_free(signals.phase_m) + repair_m - computed_m,
            phase_variance_m2=noise_m2 * (1 + 1 / np.maximum(np.sin(view.elevation), 0.02) ** 2),
            product_variance_m2=satellites.product_variance_m2,
            code_bias_sigma_m=code_bias_sigma_m,
            step_noise_m=step_noise_m,
            walk_m=_walk_m(signals, calibrated, is_broadcast),
            is_broadcast=is_broadcast,
        )
        above = (view.elevation >= self._mask_rad) & (np.abs(ranges.code_m) < 1e9)  # and no NaN
        for fate, rows in (Fate.ECLIPSED, ~steady), (Fate.MASKED, ~above):
            fates[signals.epoch[rows], signals.satellite[rows]] = fate
        return _split(ranges.take(above & steady), member[above & steady], times_ns, places)

    def _satellite_antennas(
        self, signals: DualBand, satellites: _Satellites, view: "_View"
    ) -> tuple[Vector, Mask, Mask]:
        """Return their corrections, where there is one, and where the attitude can be trusted."""
        correction_m = np.zeros(signals.code_m.shape)
        calibrated, steady = np.zeros((2, len(correction_m)), dtype=np.bool_)
        for satellite in np.unique(signals.satellite).tolist():
            rows = np.flatnonzero(signals.satellite == satellite)
            antenna = self._site.products.antennas.satellite(
                satellite, int(signals.time_ns[rows[0]])
            )
            steady[rows] = ~yaw_is_uncertain(
                satellite,
                antenna.model if antenna else "",
                satellites.position_m[rows],
                satellites.velocity_mps[rows],
                view.sun_m[rows],
            )
            if antenna is not None:
                calibrated[rows] = True
                for side, band in enumerate(band_of(signals.phase_signal[rows].T)):
                    correction_m[rows, side] = antenna.range_correction_m(
                        band, view.body_azimuth[rows], view.nadir[rows]
                    )
        is_precise = satellites.toe_ns == 0
        missing = signals.satellite[is_precise & ~calibrated]
        self._orbits.warn_of_missing_antennas(set(missing.tolist()))
        return is_precise * signals.ionosphere_free(correction_m), calibrated, steady

    def _receiver_m(self, signals: DualBand, view: "_View") -> Vector | float:
        antenna = self._site.antenna
        if antenna is None:
            return 0.0
        corrections_m = [
            antenna.range_correction_m(band, view.azimuth, np.pi / 2 - view.elevation)
            for band in band_of(signals.phase_signal.T)
        ]
        return signals.ionosphere_free(np.column_stack(corrections_m))

    def _code_biases_m(self, signals: DualBand, is_broadcast: Mask) -> tuple[Vector, Vector]:
        """Return the satellites' code biases, and the size of what they leave."""
        biases, bias_m = self._site.products.biases, np.full(signals.code_m.shape, np.nan)
        for satellite in np.unique(signals.satellite).tolist() if biases else ():
            rows = np.flatnonzero(signals.satellite == satellite)
            for side, signal in enumerate(signals.code_signal[rows].T):
                bias_m[rows, side] = biases.bias_m(satellite, signal, signals.time_ns[rows])
        combined_m, system = signals.ionosphere_free(bias_m), system_of(signals.satellite)
        combined_m[is_broadcast] = 0.0  # the group delays are in their clocks
        absent = np.isnan(combined_m)
        if biases:
            # Products give GLONASS no satellite biases, as they depend on the receiver.
            self.without_bias.update(signals.satellite[absent & (system != GLONASS)].tolist())
        foreign = absent & ~signals.usual_bands
        sigma_m = np.where(foreign, _OTHER_BANDS_SIGMA_M, _CODE_BIAS_SIGMA_M[system])
        return np.nan_to_num(combined_m), np.hypot(
            sigma_m, is_broadcast * BROADCAST_SIGMA_M[system]
        )


def _walk_m(signals: DualBand, calibrated: Mask, is_broadcast: Mask) -> Vector:
    system = system_of(signals.satellite)
    geostationary = IS_BEIDOU_GEO[signals.satellite]
    drifting = (system == GPS) & ~signals.usual_bands  # L5 of block IIF drifts against its clock
    walk_m = np.where(calibrated & ~geostationary & ~drifting, _WALK_M[system], _UNMODELLED_WALK_M)
    return np.where(is_broadcast, BROADCAST_WALK_M[system], walk_m)


class _View:
    """The geometry of each line of sight, and the troposphere along it."""

    def __init__(
        self, satellites: _Satellites, antenna_m: Matrix, places: Places, member: Integers
    ) -> None:
        sight_m = travelled_m(satellites.position_m, antenna_m)
        distance_m = length(sight_m)
        direction, axes = sight_m / distance_m[:, None], places.axes[member]
        self.sun_m = places.sun_m[member]
        body = body_axes(satellites.position_m, satellites.velocity_mps, self.sun_m)
        self.azimuth, zenith = _angles(axes, direction)
        self.elevation = np.pi / 2 - zenith
        self.body_azimuth, self.nadir = _angles(body, -direction)
        self.wind_up_cycles = wind_up_cycles(body, axes, direction)

        by_epoch = np.split(self.elevation, np.flatnonzero(np.diff(member)) + 1)
        dry, wet = np.hstack(
            [air.mapping(each) for air, each in zip(places.air, by_epoch, strict=True)]
        )
        radii_m = length(satellites.position_m) + length(antenna_m)
        shapiro = np.log((radii_m + distance_m) / np.maximum(radii_m - distance_m, 1.0))
        self.range_m = distance_m + dry * places.dry_m[member]
        self.range_m += 2 * EARTH_GM / LIGHT_SPEED_MPS**2 * shapiro
        tilt = wet / np.tan(np.maximum(self.elevation, 0.02))  # Xu (2016) eq. 3.7
        by_position = dry[:, None] * places.dry_per_m[member] - direction
        gradients = tilt * np.sin(self.azimuth), tilt * np.cos(self.azimuth)
        self.design = np.column_stack([by_position, wet, *gradients])


def _angles(axes: Matrix, direction: Matrix) -> tuple[Vector, Vector]:
    """Return the azimuth from the second axis toward the first, and the angle from the third."""
    first, second, third = np.einsum("nij,nj->in", axes, direction)
    return np.arctan2(first, second), np.arctan2(np.hypot(first, second), third)


def _split(
    ranges: Ranges, member: Integers, times_ns: Integers, places: Places
) -> dict[int, ModelledEpoch]:
    bounds = pairwise(np.searchsorted(member, np.arange(len(times_ns) + 1)).tolist())
    return {
        time_ns: ModelledEpoch(
            time_ns,
            places.marker_m[k],
            places.axes[k],
            places.dry_m[k],
            places.dry_per_m[k],
            places.air[k].wet_m,
            ranges.take(slice(start, stop)),
        )
        for k, (time_ns, (start, stop)) in enumerate(zip(times_ns.tolist(), bounds, strict=True))
        if stop > start
    }
