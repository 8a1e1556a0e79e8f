"""What the page shows, as JSON.

The run's thread takes a snapshot now and then, so the server's never touches the engine.
"""

import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from phasecal.arrays import Vector
from phasecal.biascal.records.calibration import Bias
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.frames import enu_axes, to_geodetic
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.sight import look
from phasecal.gnss.signals import band_name, satellite_name
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import to_iso
from phasecal.rtk.observations.pairing import Role
from phasecal.tools.text.biases import SHOWN_SCALE, SHOWN_UNIT, bias_name, shown_value, station_name
from phasecal.tools.text.relay import alignment_text
from phasecal.workflows.relay import Relaying
from phasecal.workflows.running.pair_run import PairRun

Json: TypeAlias = dict[str, Any]

SNAPSHOT_S = 0.5

_TRACK_POINTS = 1200
_TRACK_STEP_NS = 490_000_000  # so that a fast rover's track still covers ten minutes
_CURVE_POINTS = 160
_STALE_S = 5.0  # at least; a source that sends rarely is given longer


class PageState:
    def __init__(self, run: PairRun | Relaying) -> None:
        pair, relay = (run.pair, run) if isinstance(run, Relaying) else (run, None)
        self._pair, self._relay = pair, relay
        self._navigation = run.navigation
        self._sources = {"rover": pair.sources.rover} if pair else {}
        self._sources["base"] = run.base if isinstance(run, Relaying) else run.sources.base
        feed = run.feed if isinstance(run, Relaying) else run.sources.feed
        self._links = feed.links if feed else {}
        self._leader = "base" if relay else "rover"
        self._epochs: dict[str, Epoch] = {}
        self._stations: dict[str, Station] = {}
        self._arrivals: dict[str, tuple[float, float]] = {}  # when, and the interval before that
        self._solution: Solution | None = None
        self._track: deque[Solution] = deque(maxlen=_TRACK_POINTS)
        self._snapshot: Json = {}
        self._due_s = 0.0
        if pair:
            pair.add_listener(self._note_pair)
        if relay:
            relay.add_listener(lambda record: self._note("base", record))

    def current(self) -> Json:
        """May be called from any thread. Links are as they are now, also when no data come."""
        now_s = time.monotonic()
        stale = {
            role: round(now_s - arrived_s)
            for role, (arrived_s, interval_s) in dict(self._arrivals).items()
            if now_s - arrived_s > max(_STALE_S, 2.5 * interval_s)
        }
        return self._snapshot | {"leader": self._leader, "stale_s": stale, "links": self._ports()}

    def _note_pair(self, role: Role, record: Record, solution: Solution | None) -> None:
        if solution is not None:
            self._solution = solution
            last_ns = self._track[-1].time_ns if self._track else 0
            if solution.xyz_m is not None and abs(solution.time_ns - last_ns) >= _TRACK_STEP_NS:
                self._track.append(solution)
        if role == "rover" or self._relay is None:  # a relay tells of its base sooner
            self._note(role, record)

    def _note(self, role: Role, record: Record) -> None:
        if isinstance(record, Station):
            self._stations[role] = record
        elif self._pair is None and isinstance(record, Ephemeris):
            self._navigation.add(record)  # a relay alone has no use for orbits
        if not isinstance(record, Epoch):
            return
        now_s, before = time.monotonic(), self._epochs.get(role, record)
        self._epochs[role] = record
        self._arrivals[role] = now_s, min(abs(record.time_ns - before.time_ns) / 1e9, 60.0)
        # Not for a base epoch whose rover epoch is about to follow, or the page would lag by one.
        rover_s, interval_s = self._arrivals.get("rover", (-math.inf, 0.0))
        rover_is_silent = now_s - rover_s > 2 * max(interval_s, SNAPSHOT_S)
        if now_s >= self._due_s and (role == "rover" or rover_is_silent):
            self._due_s = now_s + SNAPSHOT_S
            self._snapshot = self._take_snapshot(record.time_ns)

    def _take_snapshot(self, time_ns: int) -> Json:
        relay = self._relay
        return {
            "time": to_iso(time_ns),
            "solution": self._solution_json(),
            "relay": relay
            and {
                "aligned": relay.why_unaligned == "",
                "text": alignment_text(relay),
                "epochs": relay.epochs,
            },
            "track": _track_json(self._track),
            "sky": self._sky_json(time_ns),
            "cn0": _strengths_json(self._epochs),
            "biases": self._biases_json(),
        }

    def _solution_json(self) -> Json | None:
        solution, pair = self._solution, self._pair
        if solution is None or pair is None:
            return None
        counts = pair.counts.copy()
        counts[solution.status] += pair.latest is not solution  # the run counts it after this
        facts = {}
        if solution.xyz_m is not None and solution.covariance_m2 is not None:
            latitude, longitude, height_m = to_geodetic(solution.xyz_m)
            axes = enu_axes(solution.xyz_m)
            east, north, up = np.abs(np.diag(axes @ solution.covariance_m2 @ axes.T)).tolist()
            facts = {
                "Latitude": f"{math.degrees(latitude):.8f}°",
                "Longitude": f"{math.degrees(longitude):.8f}°",
                "Ellipsoidal height": f"{height_m:.3f} m",
                "Sigma, level and up": f"{math.sqrt(east + north):.3f}, {math.sqrt(up):.3f} m",
            }
        facts |= {
            "Satellites, ratio": f"{solution.satellites}, {solution.ratio:.1f}",
            "Age of base data": "none" if solution.age_s is None else f"{solution.age_s:z.1f} s",
            "Fixed epochs": f"{counts['fixed']} of {counts.total()}",
        }
        return {"status": solution.status, "facts": facts}

    def _sky_json(self, time_ns: int) -> list[Json]:
        places = [self._track[-1].xyz_m] if self._track else []
        places += [np.array(s.marker_xyz_m) for s in self._stations.values() if s.marker_xyz_m]
        if not places or places[0] is None:
            return []
        satellites = np.unique(
            self._epochs["rover" if "rover" in self._epochs else "base"].satellite
        )
        states = self._navigation.states(satellites, time_ns, np.zeros(len(satellites)))
        sight = look(states, places[0], time_ns)
        uses = dict.fromkeys(satellites.tolist(), "tracked")
        if detail := self._pair and self._pair.engine.detail:
            for use, rows in (("used", detail.used), ("fixed", detail.fixed)):
                uses |= dict.fromkeys(detail.differences.satellite[rows].tolist(), use)
        angles_deg = np.degrees([sight.azimuth_rad, sight.elevation_rad]).round(1).tolist()
        return [
            {"name": satellite_name(each), "azimuth": azimuth, "elevation": up, "use": uses[each]}
            for each, azimuth, up in zip(satellites.tolist(), *angles_deg, strict=True)
            if up >= 0
        ]

    def _biases_json(self) -> list[Json]:
        biases = self._pair.engine.biases() if self._pair else ()
        curves: dict[str, tuple[Vector, Vector] | None]
        if biases and self._pair:
            curves = dict(self._pair.engine.posteriors())
        else:
            biases = (*self._relay.insertion.biases.values(),) if self._relay else ()
            curves = {bias.label: _normal_curve(bias) for bias in biases}
        return [_bias_json(bias, curves.get(bias.label)) for bias in biases]

    def _ports(self) -> list[Json]:
        ports = []
        for role, source in self._sources.items():
            link, station = self._links.get(role), self._stations.get(role)
            notes = [station_name(station)] if station else []
            if link:
                notes.append(
                    f"{link.received_bytes / 1000:.0f} kB, {link.reconnections} reconnections"
                )
            state, good = (link.state, link.is_receiving) if link else ("a file", True)
            ports.append(_port(role, source.name, state, good, notes))
        for target in self._relay.targets if self._relay else ():
            ports.append(_port("to", target.name, target.state, target.is_sending, []))
        return ports


def _port(role: str, name: str, state: str, good: bool, notes: list[str]) -> Json:
    return {"role": role, "name": name, "state": state, "good": good, "notes": notes}


def _track_json(track: Sequence[Solution]) -> list[tuple[float, float, str]]:
    """Return east and north of the latest position, in metres."""
    if not track:
        return []
    xyz_m = np.array([solution.xyz_m for solution in track])
    east_m, north_m = (enu_axes(xyz_m[-1])[:2] @ (xyz_m - xyz_m[-1]).T).round(4).tolist()
    return list(zip(east_m, north_m, (solution.status for solution in track), strict=True))


def _strengths_json(epochs: Mapping[str, Epoch]) -> list[Json]:
    """Give each satellite's C/N0 on its first band, of those that both receivers have if any."""
    by_satellite: dict[int, dict[int, dict[str, int]]] = {}
    for role, epoch in epochs.items():
        rows = zip(
            epoch.satellite.tolist(), epoch.band.tolist(), epoch.cn0_dbhz.tolist(), strict=True
        )
        for satellite, band, dbhz in rows:
            if math.isfinite(dbhz):
                roles = by_satellite.setdefault(satellite, {}).setdefault(band, {})
                roles[role] = max(round(dbhz), roles.get(role, 0))
    strengths = []
    for satellite, bands in sorted(by_satellite.items()):
        band = min((-len(roles), band) for band, roles in bands.items())[1]
        strengths.append(
            {"name": satellite_name(satellite), "band": band_name(band), **bands[band]}
        )
    return strengths


def _normal_curve(bias: Bias) -> tuple[Vector, Vector] | None:
    if not 0 < bias.sigma < math.inf:
        return None
    sigmas = np.linspace(-4, 4, _CURVE_POINTS)
    return bias.value + bias.sigma * sigmas, np.exp(-(sigmas**2) / 2)


def _bias_json(bias: Bias, curve: tuple[Vector, Vector] | None) -> Json:
    value = f"{shown_value(bias.kind, bias.value)} ± {shown_value(bias.kind, bias.sigma, '')}"
    shown: Json = {
        "name": bias_name(bias.kind, bias.label),
        "state": bias.state,
        "unit": SHOWN_UNIT[bias.kind],
        "value": value if bias.state == "converged" else "",
        "reason": "" if bias.state == "converged" else bias.reason,
    }
    if curve is not None and np.isfinite(curve).all() and curve[1].max() > 0:
        values, density = curve
        # The highest of each group, so that thinning loses no narrow peak.
        starts = np.arange(0, len(values), -(-len(values) // _CURVE_POINTS))
        middles = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
        shown["values"] = (middles * SHOWN_SCALE[bias.kind]).round(4).tolist()
        shown["density"] = (np.maximum.reduceat(density, starts) / density.max()).round(3).tolist()
    return shown
