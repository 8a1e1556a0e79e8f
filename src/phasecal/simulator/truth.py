"""The right answers of a simulation, in the terms of a solution and of a calibration."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from phasecal.arrays import Triple
from phasecal.biascal.records.calibration import Bias, wrapped_cycles
from phasecal.gnss.signals import CARRIER_HZ, CHANNEL_STEP_HZ, LIGHT_SPEED_MPS, band_id
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.simulator.channels import tracked_signals, value_for
from phasecal.simulator.clock import clock
from phasecal.simulator.motion import motion
from phasecal.simulator.scenario import Biases, Receiver, Scenario
from phasecal.simulator.site import SimulatedSite

FORMAT = 1


class Truth:
    """Positions are of the markers. Biases are rover minus base. No time means the start."""

    def __init__(self, scenario: Scenario, site: SimulatedSite) -> None:
        self._scenario, self._site, self._start_ns = scenario, site, scenario.start_ns
        self.base_xyz_m = site.marker_xyz_m(scenario.base, 0.0)
        self.rover_xyz_m = site.marker_xyz_m(scenario.rover, 0.0)

    def rover_at(self, time_ns: int) -> Triple:
        return self._site.marker_xyz_m(self._scenario.rover, self._since_start_s(time_ns))

    def velocity_at(self, time_ns: int) -> Triple:
        """Return the rover's earth-fixed velocity in m/s."""
        moving = motion(self._scenario.rover, np.array([self._since_start_s(time_ns)]))
        x, y, z = (moving.velocity_enu_mps[0] @ self._site.axes).tolist()
        return x, y, z

    def clock_offset_s(self, tag_ns: int) -> float:
        """Return how far the rover's tag of an epoch is ahead of GPS time."""
        rover = self._scenario.rover
        at_s = np.array([self._since_start_s(tag_ns) - rover.tag_offset_s])
        return float(clock(rover, self._scenario.seed, at_s)[0][0])

    def ifb_rate_m(self, time_ns: int | None = None) -> float:
        return sum(sign * biases.ifb_rate_m for sign, _, biases in self._in_force(time_ns))

    def fractional_isb(self, band: str, reference: str, time_ns: int | None = None) -> float:
        """Return cycles in [-0.5, 0.5), for the first signal of each receiver on the bands."""
        own, other = (self._on_band("fractional_isb", name, time_ns) for name in (band, reference))
        return wrapped_cycles(own - other)

    def value_of(self, bias: Bias, time_ns: int | None = None) -> float:
        """Return what an estimate should be, beside its approximate ISB where it has one.

        Only code tells an estimator the receiver clock. Between unlike frequencies, a delay of that
        code is therefore part of the phase bias: 1 m of it is -0.35 mm/channel of IFB rate.
        """
        band = band_id(bias.band)
        delay_m = self._on_band("code_isb_m", bias.reference or bias.band, time_ns)
        if bias.reference is None:
            per_channel = float(CHANNEL_STEP_HZ[band] / CARRIER_HZ[band])
            return self.ifb_rate_m(time_ns) - delay_m * per_channel
        own_hz, reference_hz = CARRIER_HZ[[band, band_id(bias.reference)]].tolist()
        taken_m_hz = (bias.approximate_isb_m or 0.0) * own_hz + delay_m * (own_hz - reference_hz)
        cycles = self.fractional_isb(bias.band, bias.reference, time_ns)
        return wrapped_cycles(cycles - taken_m_hz / LIGHT_SPEED_MPS)

    def error(self, bias: Bias, time_ns: int | None = None) -> float:
        """Return estimate minus truth; for an F-ISB, the short way round."""
        difference = bias.value - self.value_of(bias, time_ns)
        return difference if bias.reference is None else wrapped_cycles(difference)

    def to_json(self) -> dict[str, Any]:
        """Return the content of truth.json, which states the biases anew after every step."""
        scenario = self._scenario
        receivers = [scenario.rover, scenario.base, *filter(None, [scenario.next_base])]
        changes_s = {step.at_s for receiver in receivers for step in receiver.steps}
        changes_s |= {scenario.next_base.start_s} if scenario.next_base else set()
        changes_ns = [
            self._start_ns + round(at_s * SECOND_NS)
            for at_s in sorted(changes_s)
            if 0 < at_s < scenario.duration_s
        ]
        return {
            "format": FORMAT,
            "start": to_iso(self._start_ns),
            "epochs": scenario.epochs,
            "interval_s": scenario.interval_s,
            "seed": scenario.seed,
            "base_xyz_m": self.base_xyz_m,
            "rover_xyz_m": self.rover_xyz_m,
            **self._biases(self._start_ns),
            "changes": [{"time": to_iso(each), **self._biases(each)} for each in changes_ns],
        }

    def _biases(self, time_ns: int) -> dict[str, Any]:
        signals = tracked_signals(self._scenario.rover, self._scenario.signals)
        first_on: dict[float, str] = {}
        fractional_isb = {}
        for band in dict.fromkeys(name[:2] for name in signals):
            reference = first_on.setdefault(CARRIER_HZ[band_id(band)], band)
            if reference != band:
                value = self.fractional_isb(band, reference, time_ns)
                fractional_isb[f"{band}-{reference}"] = round(value, 9)
        return {"ifb_rate_m": round(self.ifb_rate_m(time_ns), 9), "fractional_isb": fractional_isb}

    def _on_band(self, table: str, band: str, time_ns: int | None) -> float:
        return sum(
            sign * value_for(tracked_signals(receiver, band)[0], getattr(biases, table))
            for sign, receiver, biases in self._in_force(time_ns)
        )

    def _since_start_s(self, time_ns: int | None) -> float:
        return 0.0 if time_ns is None else (time_ns - self._start_ns) / SECOND_NS

    def _in_force(self, time_ns: int | None) -> Iterator[tuple[int, Receiver, Biases]]:
        at_s, scenario = self._since_start_s(time_ns), self._scenario
        base: Receiver = scenario.base
        if scenario.next_base and at_s >= scenario.next_base.start_s:
            base = scenario.next_base
        for sign, receiver in ((1, scenario.rover), (-1, base)):
            yield sign, receiver, receiver
            yield from ((sign, receiver, step) for step in receiver.steps if step.at_s <= at_s)
