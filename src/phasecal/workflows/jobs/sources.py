"""What every job that reads sources takes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from phasecal.errors import InputError
from phasecal.workflows.jobs.declaring import (
    Argument,
    Declared,
    File,
    Files,
    Option,
    Time,
    as_typed,
    listed,
)

if TYPE_CHECKING:
    from phasecal.gnss.orbits.navigation import Navigation
    from phasecal.sources.source import SourceOptions

SOURCE_FORMS = "a file, a quoted glob, serial://PORT[:BAUD], tcp://HOST:PORT or ntrip://HOST/MOUNT"

SolutionOutput = Annotated[
    File | None,
    Option(
        "FILE",
        "CSV, or by its ending .pos, .nmea, .geojson, .kml or .gpx. Default: standard output.",
        command_default="-",
    ),
]
AntennaHeight = Annotated[
    float | None,
    Option(
        "M",
        "From the marker up to the antenna's reference point. Default: as declared.",
        within=(-100, 100),
    ),
]
JsonOutput = Annotated[
    File | None, Option("OUT.json", "Default: standard output.", command_default="-")
]


@dataclass(frozen=True, kw_only=True)
class SourceArguments(Declared):
    nav: Annotated[
        Files, Option("FILE", "Navigation data: RINEX, a binary log or a glob.", repeatable=True)
    ] = None
    date: Annotated[
        Time | None, Option("YYYY-MM-DD", "Approximate date of a log that holds no week number.")
    ] = None
    signals: Annotated[
        str | None, Option("LIST", "Systems and bands to use, such as G1,R1,E. Default: all.")
    ] = None
    mask: Annotated[float | None, Option("DEGREES", "Elevation mask.")] = None
    start: Annotated[
        Time | None, Option("TIME", "Skip epochs before this GPS time (ISO 8601).")
    ] = None
    end: Annotated[Time | None, Option("TIME", "Stop after this GPS time.")] = None
    epochs: Annotated[int | None, Option("N", "Stop after N epochs.")] = None
    listen_only: Annotated[bool, Option(None, "Send nothing to a receiver.")] = False
    record: Annotated[
        File | None, Option("DIR", "Save the raw bytes of live sources for replay.")
    ] = None
    progress: Callable[[str, float | None], object] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.signals, str | None):
            raise InputError(f"--signals: {self.signals!r} is no text; write it as 'G1,R1,E'")
        if self.mask is not None and not 0 <= self.mask < 90:
            raise InputError(f"--mask: {self.mask:g} is no elevation; give 0 to under 90 degrees")
        if self.epochs is not None and self.epochs < 1:
            raise InputError(f"--epochs: {self.epochs} would read nothing; give 1 or more")

    def source_options(
        self, navigation: "Navigation | None" = None, event_marks: bool = False
    ) -> "SourceOptions":
        """Return what `open_source` needs. The mask is left to the workflow."""
        from phasecal.sources.source import SourceOptions

        return SourceOptions(
            date_ns=_date_ns(self.date),
            signals=self.signals,
            start_ns=_time_ns("--start", self.start),
            end_ns=_time_ns("--end", self.end),
            epochs=self.epochs,
            listen_only=self.listen_only,
            event_marks=event_marks,
            record=None if self.record is None else Path(self.record),
            navigation=navigation,
        )

    def load_navigation(self) -> "Navigation":
        from phasecal.sources.opening import load_navigation

        return load_navigation(listed(self.nav), self.source_options().date_ns)

    def navigation_files(self) -> list[Path]:
        from phasecal.sources.stored import find_files

        return [path for spec in listed(self.nav) for path in find_files(spec)]


@dataclass(frozen=True)
class SourceJob(SourceArguments):
    source: Annotated[File, Argument("SOURCE", f"The receiver: {SOURCE_FORMS}.")]


def _time_ns(option: str, time: Time | None) -> int | None:
    from phasecal.gnss.time import from_iso

    try:
        return None if time is None else from_iso(as_typed(time))
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _date_ns(date: Time | None) -> int | None:
    """Return noon of a bare date, which is within half a day of any of its instants."""
    from phasecal.gnss.time import DAY_NS, from_iso

    if date is None:
        return None
    text = as_typed(date)
    try:
        date_ns = from_iso(text)
    except InputError:
        raise InputError(f"--date: {text!r} is not a date; write it as 2020-06-25") from None
    if date_ns < 0:
        raise InputError(f"--date: {text} is before GPS time began in 1980")
    return date_ns if ":" in text else date_ns + DAY_NS // 2
