"""What to simulate. The keys of a scenario file are the fields of these classes.

Times named `at_s` count from the scenario's start. Empty `satellites` or `signals` mean all.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from phasecal.errors import InputError
from phasecal.files.text import read_toml
from phasecal.files.toml_tables import between, updated
from phasecal.gnss.signals import POSITIONING_SYSTEMS, check_signal_group, select_bands, signal_id
from phasecal.gnss.time import from_iso
from phasecal.simulator.stream_options import StreamOptions

FORMAT = 1
SHIPPED = Path(__file__).parent / "scenarios"
_MAX_DAYS = 60  # the ephemerides of a run are held in memory

# Receivers of all three makes track these codes, so every wire format can name them.
USUAL_TRACKING = (
    "G1C", "G2L", "G5Q", "R1C", "R2C", "R3Q", "R4B", "R6B", "E1C", "E5Q", "E6C", "E7Q", "E8Q",
    "C1P", "C2I", "C5P", "C6I", "C7I", "C8P", "J1C", "J2L", "J5Q", "J6S",
)  # fmt: skip


def _check_satellite(name: str) -> None:
    if not re.fullmatch(r"[GRECJ](?!00)[0-9]{2}", name):
        raise ValueError(f"{name!r} is no satellite of G, R, E, C or J; write it as G07")


def _check_signal(name: str) -> None:
    if not re.fullmatch(r"[GRECJ][0-9][A-Z]", name):
        raise ValueError(f"{name!r} is no signal of G, R, E, C or J; write it as G2W")
    signal_id(name)


def _check_signal_group(name: str) -> None:
    check_signal_group(name, "GRECJ")


def _check_selection(text: str) -> None:
    if select_bands(text)[10 * POSITIONING_SYSTEMS :].any():
        raise ValueError("SBAS and NavIC are not simulated; choose from G, R, E, C and J")


def _check_start(text: str) -> None:
    if not from_iso("1981-01-01") <= from_iso(text) < from_iso("2080-01-01"):
        raise ValueError(f"{text} is not between 1981 and 2079")


def _check_label(text: str) -> None:
    if not re.fullmatch(r"[ -~]{0,20}", text):
        raise ValueError("RINEX has room for 20 printable ASCII characters")


SatelliteName: TypeAlias = Annotated[str, _check_satellite]
SignalName: TypeAlias = Annotated[str, _check_signal]
SignalGroup: TypeAlias = Annotated[str, _check_signal_group]
Label: TypeAlias = Annotated[str, _check_label]
Seconds: TypeAlias = Annotated[float, between(0, math.inf)]
Interval: TypeAlias = Annotated[float, between(0.01, 900)]
Elevation: TypeAlias = Annotated[float, between(0, 90)]
Azimuth: TypeAlias = Annotated[float, between(0, 360)]
Sigma: TypeAlias = Annotated[float, between(0, 100)]
Metres: TypeAlias = Annotated[float, between(-500, 500)]  # RTCM keeps phase within 1 km of code
Distance: TypeAlias = Annotated[float, between(-1e6, 1e6)]
Speed: TypeAlias = Annotated[float, between(-500, 500)]
Decibels: TypeAlias = Annotated[float, between(0, 100)]
Share: TypeAlias = Annotated[float, between(0, 1)]
Latitude: TypeAlias = Annotated[float, between(-90, 90)]
Longitude: TypeAlias = Annotated[float, between(-180, 360)]
Height: TypeAlias = Annotated[float, between(-500, 20_000)]


@dataclass(frozen=True, kw_only=True)
class Biases:
    """One receiver's hardware biases. They add to its own phases and codes."""

    ifb_rate_m: Annotated[float, between(-1, 1)] = 0.0  # per GLONASS channel, on phase
    code_ifb_m: Annotated[float, between(-10, 10)] = 0.0  # per GLONASS channel, on code
    fractional_isb: Mapping[SignalGroup, Annotated[float, between(-1, 1)]] = field(
        default_factory=dict
    )
    code_isb_m: Mapping[SignalGroup, Metres] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class BiasStep(Biases):
    """Biases that are added from `at_s` on."""

    at_s: Seconds
    flagged: bool = False  # as a loss of lock on every signal, which a restart would give


@dataclass(frozen=True, kw_only=True)
class SignalEvent:
    """Something that happens to some of a receiver's signals."""

    at_s: Seconds
    satellites: tuple[SatelliteName, ...] = ()
    signals: tuple[SignalGroup, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Slip(SignalEvent):
    cycles: Annotated[float, between(-1e6, 1e6)] = 1.0
    flagged: bool = False


@dataclass(frozen=True, kw_only=True)
class Spell(SignalEvent):
    duration_s: Seconds = math.inf


@dataclass(frozen=True, kw_only=True)
class Obstruction:
    """Hides the sky below an elevation, clockwise from the first azimuth to the second.

    With a distance it is a wall, which bends signals round its edges and reflects others.
    """

    azimuth_deg: tuple[Azimuth, Azimuth]
    elevation_deg: Elevation
    distance_m: Annotated[float, between(1, 200)] | None = None
    reflection_loss_db: Decibels = 12.0


@dataclass(frozen=True, kw_only=True)
class Reflection(Spell):
    """Signals that arrive only by a longer path."""

    extra_path_m: Annotated[float, between(0, 500)] = 20.0
    rate_mps: Speed = 0.0  # at which the path grows
    loss_db: Decibels = 12.0


@dataclass(frozen=True, kw_only=True)
class Canopy:
    """Trees over the antenna. The defaults are a closed forest."""

    at_s: Seconds = 0.0
    duration_s: Seconds = math.inf
    loss_db: Decibels = 4.5  # the mean through a crown at the zenith
    cover: Share = 1.0  # of the sky


@dataclass(frozen=True, kw_only=True)
class WeakSignals:
    """How a receiver copes with walls, reflections and trees."""

    code_dbhz: Decibels = 19.0  # below this a signal is lost
    phase_dbhz: Decibels = 28.0  # here it has a phase half of the time
    unflagged_share: Share = 0.05  # of the slips
    half_cycle_s: Seconds = 0.0  # for which a new lock leaves the half cycle open


@dataclass(frozen=True, kw_only=True)
class Leg:
    """A part of a route, over which speed and heading change steadily."""

    duration_s: Annotated[float, between(0.01, 1e7)]
    speed_mps: Annotated[float, between(0, 500)]  # at its end
    turn_deg: Annotated[float, between(-720, 720)] = 0.0  # to the right


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Standard deviations at the zenith. They grow as sqrt((1 + 1 / sin²e) / 2)."""

    phase_m: Sigma = 0.0012
    code_m: Sigma = 0.2
    doppler_mps: Sigma = 0.01
    phase_multipath_m: Sigma = 0.0012
    code_multipath_m: Sigma = 0.1
    multipath_time_s: Annotated[float, between(0.01, 1e6)] = 60.0  # Gauss-Markov
    glonass_code_factor: Sigma = 2.0  # its code has half the chip rate


@dataclass(frozen=True, kw_only=True)
class Receiver(Biases):
    """A receiver, its antenna and all that befalls them."""

    receiver: Label = ""
    serial: Label = ""
    firmware: Label = "1.0"
    marker: Label = ""
    station_id: Annotated[int, between(0, 4095)] = 0

    offset_enu_m: tuple[Distance, Distance, Distance] = (0.0, 0.0, 0.0)  # site to marker
    velocity_enu_mps: tuple[Speed, Speed, Speed] = (0.0, 0.0, 0.0)
    circle_radius_m: Annotated[float, between(0, 1e5)] = 0.0
    circle_period_s: Annotated[float, between(1, 1e6)] = 60.0
    route: tuple[Leg, ...] = ()  # starts at rest
    heading_deg: Azimuth = 0.0  # at the start of the route
    sway_m: Annotated[float, between(0, 0.5)] = 0.0  # of an antenna that is carried along the route
    antenna_turns: bool = False  # with the circle and the route, which winds up the phases
    spin_dps: Annotated[float, between(-3600, 3600)] = 0.0  # of the antenna, to the right
    antenna_height_m: Annotated[float, between(0, 6.5)] = 0.0  # the range of RTCM 1006
    declares_position: bool = True
    declared_error_enu_m: tuple[Distance, Distance, Distance] = (0.0, 0.0, 0.0)
    declared_glonass_biases_m: Mapping[SignalName, Metres] = field(default_factory=dict)
    declares_aligned: bool | None = None

    tracking: tuple[SignalName, ...] = ()  # on their bands, these replace the usual codes
    interval_s: Interval | None = None  # None is the scenario's
    tag_offset_s: Annotated[float, between(-1, 1)] = 0.0
    clock_offset_s: Annotated[float, between(-0.01, 0.01)] = 0.0
    clock_drift: Annotated[float, between(-1e-5, 1e-5)] = 0.0
    clock_wander: Annotated[float, between(0, 1e-6)] = 0.0  # RMS of the drift's changes
    clock_jumps: bool = True  # of a millisecond, to stay within half of one of GPS time
    mask_deg: Elevation = 5.0
    obstructions: tuple[Obstruction, ...] = ()
    canopy: tuple[Canopy, ...] = ()
    cn0_offset_db: Annotated[float, between(-20, 10)] = 0.0  # in what it reports
    weak_signals: WeakSignals = WeakSignals()
    noise: Noise = Noise()

    steps: tuple[BiasStep, ...] = ()
    slips: tuple[Slip, ...] = ()
    half_cycles: tuple[Spell, ...] = ()  # the phase is half a cycle off and flagged as unresolved
    outages: tuple[Spell, ...] = ()
    reflections: tuple[Reflection, ...] = ()

    # Messages that are lost on the way, while the receiver keeps its lock.
    lost_epochs: Share = 0.0
    lost_systems: Share = 0.0  # of each system's messages in the other epochs
    dropouts: tuple[Spell, ...] = ()

    stream: StreamOptions = field(default_factory=StreamOptions)

    @property
    def moves(self) -> bool:
        return any(self.velocity_enu_mps) or self.circle_radius_m > 0 or bool(self.route)


@dataclass(frozen=True, kw_only=True)
class NextBase(Receiver):
    """The base that takes over at `start_s`, as when a caster switches stations."""

    start_s: Seconds


@dataclass(frozen=True, kw_only=True)
class Atmosphere:
    """Zenith delays, and the standard deviation of their change with distance in mm/km."""

    ionosphere_m: Annotated[float, between(0, 30)] = 4.0  # on L1, at the afternoon peak
    ionosphere_ppm: Sigma = 1.0  # each satellite's own
    ionosphere_common_ppm: Sigma = 0.0
    troposphere: bool = True
    wet_delay_m: Annotated[float, between(0, 1)] = 0.12  # at sea level
    troposphere_ppm: Sigma = 0.3


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Two receivers near one site, under one sky."""

    start: Annotated[str, _check_start] = "2024-05-08T10:00:00"  # GPS time
    epochs: Annotated[int, between(1, 1e8)] = 120
    interval_s: Interval = 1.0
    seed: Annotated[int, between(0, 2**63)] = 0
    site_llh: tuple[Latitude, Longitude, Height] = (35.0, 137.0, 100.0)
    signals: Annotated[str, _check_selection] = "G1,G2,G5,R1,R2,E1,E5,E7,C2,C6,C7,J1,J2,J5"
    satellites: tuple[SatelliteName, ...] = ()
    navigation: str | None = None  # a RINEX navigation file; None is the built-in orbits
    exact_doppler: bool = False  # True adds the change of the air's delays and of the flight time
    atmosphere: Atmosphere = Atmosphere()
    rover: Receiver = Receiver(
        receiver="SIMULATED ROVER",
        serial="1",
        marker="ROVER",
        station_id=1,
        offset_enu_m=(24.0, 18.0, 0.5),
        declares_position=False,
        clock_offset_s=1.3e-4,
        clock_drift=4e-8,
    )
    base: Receiver = Receiver(
        receiver="SIMULATED BASE", serial="2", marker="BASE", station_id=2, clock_offset_s=-2e-8
    )
    next_base: NextBase | None = None

    def __post_init__(self) -> None:
        if self.duration_s > _MAX_DAYS * 86_400:
            raise InputError(f"epochs times interval_s is over {_MAX_DAYS} days; ask for less")

    @property
    def start_ns(self) -> int:
        return from_iso(self.start)

    @property
    def duration_s(self) -> float:
        return self.epochs * self.interval_s

    def changed(self, **keys: Any) -> "Scenario":
        """Return a copy with keys set as a file would set them: `rover={"ifb_rate_m": 0.02}`."""
        return updated(self, keys)


def shipped_scenarios() -> list[str]:
    return sorted(
        path.relative_to(SHIPPED).with_suffix("").as_posix() for path in SHIPPED.rglob("*.toml")
    )


def load_scenario(source: str | Path) -> Scenario:
    """Read a scenario file, or the shipped scenario of that name."""
    path = Path(source)
    if not path.is_file() and str(source) in shipped_scenarios():
        path = SHIPPED / f"{source}.toml"
    if not path.exists():
        raise InputError(
            f"{source}: no such scenario file; the shipped ones are "
            + ", ".join(shipped_scenarios())
        )
    table = dict(read_toml(path))
    version = table.pop("format", FORMAT)
    if version != FORMAT:
        raise InputError(
            f"{source}: scenario format {version!r} is not format {FORMAT}; upgrade phasecal"
        )
    try:
        scenario = updated(Scenario(), table)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if scenario.navigation is None:
        return scenario
    return replace(scenario, navigation=str(path.parent / scenario.navigation))
