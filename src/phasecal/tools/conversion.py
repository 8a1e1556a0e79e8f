"""The records of one source on their way to RINEX or to a summary."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from phasecal.errors import NoResultError
from phasecal.files.writing import check_output
from phasecal.formats.rinex import open_navigation_writer, write_observations
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.sources.opening import Source, load_navigation, open_source
from phasecal.sources.read_ahead import read_ahead
from phasecal.sources.stored import find_files
from phasecal.tools.options import SourceArguments
from phasecal.tools.progress import Progress

_log = logging.getLogger(__name__)

_NO_EPOCHS = "not written, because the source gave no observations"


def convert(
    spec: str,
    arguments: SourceArguments,
    observation_path: Path | None,
    navigation_path: Path | None,
    calibration_path: Path | None,
) -> None:
    """Write a source's observations, its ephemerides or both as RINEX."""
    navigation = load_navigation(arguments.nav, arguments.source_options().date_ns)
    options = arguments.source_options(navigation)
    remove_biases = _bias_remover(calibration_path, navigation) if calibration_path else None
    with open_source(spec, options) as source, ExitStack() as stack:
        taken = [*source.paths, *(path for nav in arguments.nav or () for path in find_files(nav))]
        taken += [calibration_path] if calibration_path else []
        for path in filter(None, (observation_path, navigation_path)):
            check_output(path, taken)
            taken.append(path)

        records = source_records(source, navigation, arguments.mask, remove_biases is not None)
        records = remove_biases(records) if remove_biases else records
        ephemerides = None
        if navigation_path:
            ephemerides = stack.enter_context(open_navigation_writer(navigation_path))
            records = _tapped(records, ephemerides.add)
        epochs = 0
        if observation_path:
            comments = ["Calibrated phase biases have been removed"] if remove_biases else []
            epochs = write_observations(observation_path, records, comments)
        else:
            for _ in records:
                pass
        if not epochs and not (ephemerides and ephemerides.count):
            wanted = "observations" if observation_path else "ephemerides"
            raise NoResultError(
                f"{source.name}: no {wanted} to write; `phasecal inspect` shows what it holds"
            )
    if observation_path:
        _log.info("%s: %s", observation_path, f"{epochs} epochs" if epochs else _NO_EPOCHS)
    if ephemerides:
        _log.info("%s: %d ephemerides", navigation_path, ephemerides.count)


def source_records(
    source: Source, navigation: Navigation, mask_deg: float | None, needs_orbits: bool = False
) -> Iterator[Record]:
    """Yield the records of `navigation`, then the source's above the mask, showing progress.

    Where orbits are needed, `navigation` is kept up with the source's own ephemerides.
    """
    yield from navigation.ephemerides()
    if navigation.klobuchar:
        yield navigation.klobuchar
    records: Iterable[Record] = source
    if mask_deg or needs_orbits:
        records = read_ahead(source) if source.is_log and not source.live else source
        records = _tapped(records, _adder(navigation))
    if mask_deg:
        from phasecal.gnss.elevation_mask import above_mask

        records = above_mask(records, navigation, mask_deg)
    with Progress(source.name, lambda: source.fraction_done) as progress:
        for record in records:
            if isinstance(record, Epoch):
                progress.advance()
            yield record


def _bias_remover(
    path: Path, navigation: Navigation
) -> Callable[[Iterable[Record]], Iterator[Record]]:
    from phasecal.biascal.records.calibration_file import load_calibration
    from phasecal.biascal.records.removal import without_biases

    calibration = load_calibration(path)
    return lambda records: without_biases(records, calibration, navigation.channels)


def _adder(navigation: Navigation) -> Callable[[Record], None]:
    def add(record: Record) -> None:
        if not isinstance(record, Epoch | Station):
            navigation.add(record)

    return add


def _tapped(records: Iterable[Record], take: Callable[[Record], None]) -> Iterator[Record]:
    for record in records:
        take(record)
        yield record
