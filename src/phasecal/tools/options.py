"""The options that commands share, declared once.

A command takes a group as one keyword parameter, and `expand_options` spreads it out for typer:

    @expand_options
    def run(rover: Rover, base: Base, *, sources: SourceArguments, pair: PairArguments) -> None:
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phasecal.errors import InputError

if TYPE_CHECKING:
    from phasecal.gnss.orbits.navigation import Navigation
    from phasecal.sources.source import SourceOptions

_FORMS = "a file, a quoted glob, serial://PORT[:BAUD], tcp://HOST:PORT or ntrip://HOST/MOUNT"

SourceSpec = Annotated[str, typer.Argument(metavar="SOURCE", help=f"The receiver: {_FORMS}.")]
Rover = Annotated[str, typer.Argument(metavar="ROVER", help=f"The rover: {_FORMS}.")]
Base = Annotated[str, typer.Argument(metavar="BASE", help="The base, in any of the same forms.")]


def _option(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


SolutionOutput = Annotated[
    Path | None,
    typer.Option(
        "-o",
        "--output",
        metavar="FILE",
        help="CSV, or .pos, .nmea or .geojson by its ending. Default: standard output.",
    ),
]
JsonOutput = Annotated[
    Path,
    typer.Option(
        "-o", "--output", metavar="OUT.json", help="Default: standard output.", show_default=False
    ),
]
Report = Annotated[
    Path | None, _option("--report", "OUT.html", "Also write a report with figures.")
]
RoverXyz = Annotated[
    str | None, _option("--rover-xyz", "X,Y,Z", "The rover marker, where it is known (ECEF m).")
]


@dataclass(frozen=True, kw_only=True)
class SourceArguments:
    """The options of every command that reads sources, as typed."""

    nav: Annotated[
        list[str] | None,
        _option("--nav", "FILE", "Navigation data: RINEX, a binary log or a glob. Repeatable."),
    ] = None
    date: Annotated[
        str | None,
        _option("--date", "YYYY-MM-DD", "Approximate date of a log that holds no week number."),
    ] = None
    signals: Annotated[
        str | None,
        _option("--signals", "LIST", "Systems and bands to use, such as G1,R1,E. Default: all."),
    ] = None
    mask: Annotated[float | None, _option("--mask", "DEGREES", "Elevation mask.")] = None
    start: Annotated[
        str | None, _option("--start", "TIME", "Skip epochs before this GPS time (ISO 8601).")
    ] = None
    end: Annotated[str | None, _option("--end", "TIME", "Stop after this GPS time.")] = None
    epochs: Annotated[int | None, _option("--epochs", "N", "Stop after N epochs.")] = None
    listen_only: Annotated[bool, _option("--listen-only", None, "Send nothing to a receiver.")] = (
        False
    )
    record: Annotated[
        Path | None, _option("--record", "DIR", "Save the raw bytes of live sources for replay.")
    ] = None

    def __post_init__(self) -> None:
        if self.mask is not None and not 0 <= self.mask < 90:
            raise InputError(f"--mask: {self.mask:g} is no elevation; give 0 to under 90 degrees")
        if self.epochs is not None and self.epochs < 1:
            raise InputError(f"--epochs: {self.epochs} would read nothing; give 1 or more")

    def source_options(self, navigation: "Navigation | None" = None) -> "SourceOptions":
        """Return what `open_source` needs. The mask and `--nav` are left to the command."""
        from phasecal.sources.source import SourceOptions

        return SourceOptions(
            date_ns=_date_ns(self.date),
            signals=self.signals,
            start_ns=_time_ns("--start", self.start),
            end_ns=_time_ns("--end", self.end),
            epochs=self.epochs,
            listen_only=self.listen_only,
            record=self.record,
            channels=None if navigation is None else navigation.channels,
        )


@dataclass(frozen=True, kw_only=True)
class PairArguments:
    """The options of every command that takes a rover and a base, as typed."""

    base_xyz: Annotated[
        str | None,
        _option(
            "--base-xyz",
            "X,Y,Z",
            "The base marker (ECEF m), or a result file of `phasecal ppp`. "
            "Default: what the base declares.",
        ),
    ] = None
    base_llh: Annotated[
        str | None,
        _option("--base-llh", "LAT,LON,H", "The base marker: degrees and ellipsoidal metres."),
    ] = None
    calibration: Annotated[
        Path | None, _option("--calibration", "FILE", "Start from this saved calibration.")
    ] = None
    no_prior: Annotated[
        bool, _option("--no-prior", None, "Ignore declared biases, vendor tables and the store.")
    ] = False
    sp3: Annotated[
        list[Path] | None,
        _option("--sp3", "FILE", "Precise orbits, in place of broadcast ones. Repeatable."),
    ] = None
    antex: Annotated[
        list[Path] | None, _option("--antex", "FILE", "Antenna calibrations. Repeatable.")
    ] = None
    max_age: Annotated[
        float, _option("--max-age", "SECONDS", "The oldest base epoch to use. Default: 30.")
    ] = 30.0
    seed: Annotated[int, _option("--seed", "N", "Random seed. Default: 0.")] = 0

    def __post_init__(self) -> None:
        if self.base_xyz is not None and self.base_llh is not None:
            raise InputError("--base-xyz and --base-llh both place the base; give only one")
        if not 0 <= self.max_age <= 3600:
            raise InputError(f"--max-age: {self.max_age:g} is out of range; give 0 to 3600 seconds")
        if self.seed < 0:
            raise InputError(f"--seed: {self.seed} is negative; give 0 or more")


def expand_options(run: Callable[..., None]) -> Callable[..., None]:
    """Present each dataclass parameter of a command to typer as one option for each field."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(run).parameters.values():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += inspect.signature(parameter.annotation).parameters.values()
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

    @functools.wraps(run)
    def command(**values: Any) -> None:
        built = {
            name: group(**{field: values.pop(field) for field in group.__dataclass_fields__})
            for name, group in groups.items()
        }
        run(**values, **built)

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _time_ns(option: str, text: str | None) -> int | None:
    from phasecal.gnss.time import from_iso

    try:
        return None if text is None else from_iso(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _date_ns(text: str | None) -> int | None:
    """Return noon of a bare date, which is within half a day of any of its instants."""
    from phasecal.gnss.time import DAY_NS, from_iso

    if text is None:
        return None
    try:
        date_ns = from_iso(text)
    except InputError:
        raise InputError(f"--date: {text!r} is not a date; write it as 2020-06-25") from None
    if date_ns < 0:
        raise InputError(f"--date: {text} is before GPS time began in 1980")
    return date_ns if ":" in text else date_ns + DAY_NS // 2
