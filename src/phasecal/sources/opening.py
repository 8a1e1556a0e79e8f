"""The front door to every source: a file, a glob, a port, a socket or a caster."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from phasecal.errors import InputError
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.sources.recording import INDEX_NAME, Replay, recorded_role
from phasecal.sources.screening.references import References
from phasecal.sources.screening.screen import ReceiverScreen
from phasecal.sources.source import Source, SourceOptions
from phasecal.sources.stored import StoredSource, exists, find_files

__all__ = ["Source", "SourceOptions", "is_live", "load_navigation", "open_source", "open_sources"]

# A mistyped caster address must not be taken for a path, which errors would show in full.
_ADDRESS = re.compile(r"[a-z][a-z0-9+]+://|ntrip[a-z+]*:|[^/\\:]{2,}:.*@", re.IGNORECASE)


def is_live(spec: str | Path) -> bool:
    return isinstance(spec, str) and _ADDRESS.match(spec) is not None and not exists(Path(spec))


def open_source(spec: str | Path, options: SourceOptions | None = None) -> Source:
    """Open a source by the name that the command line takes. Its format is found from its content.

    A live source ends at Ctrl-C or SIGTERM as a file ends at its last record.
    """
    return open_sources({"source": spec}, options or SourceOptions())["source"]


def open_sources(
    specs: Mapping[str, str | Path], options: SourceOptions, guess_ns: int | None = None
) -> dict[str, Source]:
    """Open sources by role. One that holds no week takes its date from another.

    `guess_ns` dates live streams where nothing else does but the host's clock.
    """
    live = {role: str(spec) for role, spec in specs.items() if is_live(spec)}
    if options.record is not None and not live:
        raise InputError("--record saves live sources, and these are files already")
    files = {role: find_files(str(spec)) for role, spec in specs.items() if role not in live}
    recorded = {role: paths[0] for role, paths in files.items() if recorded_role(paths)}
    stored = {
        role: StoredSource(str(specs[role]), options) for role in files if role not in recorded
    }
    sources: dict[str, Source] = dict(stored)
    date_ns = _share_date(list(stored.values())) if len(specs) > 1 else None
    if options.date_ns is not None:
        date_ns = options.date_ns
    if recorded:
        sources |= _open_recorded(recorded, options)
    if live:
        sources |= _open_live(live, options, date_ns or guess_ns)
    starts_ns = [source.first_time_ns() for source in stored.values()] if len(specs) > 1 else []
    references = References(options.navigation, options.orbits, options.date_ns, starts_ns)
    for role, source in sources.items():
        source.screen = ReceiverScreen(
            source.name,
            references,
            is_stored=role in stored,
            is_log=source.is_log,
            keeps_values=options.as_recorded,
        )
    return sources


def _share_date(sources: Sequence[StoredSource]) -> int | None:
    """Return the first epoch of a source that knows its date, and pass it to those that do not."""
    date_ns, undated = None, []
    for source in sources:
        try:
            first_ns = source.first_time_ns()
        except InputError:  # if a date does not cure it, it comes again below
            undated.append(source)
        else:
            date_ns = first_ns if date_ns is None else date_ns
    for source in undated:
        source.near_ns = date_ns if source.near_ns is None else source.near_ns
        source.first_time_ns()
    return date_ns


def _open_live(
    specs: Mapping[str, str], options: SourceOptions, date_ns: int | None
) -> dict[str, Source]:
    from phasecal.sources.live import LiveFeed
    from phasecal.sources.streams import Streams, StreamSource

    feed = LiveFeed(specs, options, date_ns)
    streams = Streams(feed, options.channels)
    sources: dict[str, Source] = {role: StreamSource(streams, role, options) for role in specs}
    for source in sources.values():
        source.paths = feed.recorder.paths if feed.recorder else ()
    return sources


def _open_recorded(paths: Mapping[str, Path], options: SourceOptions) -> dict[str, Source]:
    """Replay the streams of one run together, so that they keep their order of arrival."""
    from phasecal.sources.streams import Streams, StreamSource

    one_run = len({path.resolve().parent for path in paths.values()}) == 1
    together = one_run and all(path.stem == role for role, path in paths.items())
    sources: dict[str, Source] = {}
    for group in [paths] if together else [{role: path} for role, path in paths.items()]:
        replay = Replay({path.stem: path for path in group.values()}, options.date_ns)
        streams = Streams(replay, options.channels)
        for role, path in group.items():
            sources[role] = StreamSource(streams, path.stem, options)
            sources[role].paths = (path, path.with_name(INDEX_NAME))
    return sources


def load_navigation(specs: Iterable[str | Path] | None, date_ns: int | None = None) -> Navigation:
    """Read the ephemerides of RINEX navigation files, binary logs and globs of either."""
    navigation = Navigation()
    for spec in specs or ():
        if is_live(spec):
            raise InputError("--nav takes files; a live rover or base brings its own ephemerides")
        found = sum(_add_file(navigation, path, date_ns) for path in find_files(str(spec)))
        if not found:
            raise InputError(f"--nav {spec}: it holds no ephemerides; give a navigation file")
    return navigation


def _add_file(navigation: Navigation, path: Path, date_ns: int | None) -> int:
    count = 0
    with StoredSource(
        str(path), SourceOptions(date_ns=date_ns, as_recorded=True), wants_observations=False
    ) as source:
        for record in source:
            if isinstance(record, Ephemeris | Klobuchar):
                navigation.add(record)
                count += 1
            elif not source.is_log:
                break  # RINEX observations hold no ephemerides
    return count
