"""Any source as RINEX 3."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from phasecal.errors import InputError, NoResultError
from phasecal.formats.rinex import open_navigation_writer, write_observations
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import BIASES_REMOVED, Record, Station
from phasecal.sources.opening import open_source
from phasecal.workflows.jobs.convert import ConvertJob
from phasecal.workflows.jobs.declaring import File
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.public import public
from phasecal.workflows.running.run_files import RunFiles
from phasecal.workflows.running.source_records import source_records, tapped

if TYPE_CHECKING:
    from phasecal.biascal.records.calibration import Calibration

_log = logging.getLogger(__name__)

_NO_EPOCHS = "not written, because the source gave no observations"


@dataclass(frozen=True, slots=True)
class Conversion:
    """How many of each were written."""

    epochs: int
    ephemerides: int


def convert(job: ConvertJob, observer: Observer[None]) -> Conversion:
    navigation = job.load_navigation()
    remove_biases = None if job.calibration is None else _bias_remover(job.calibration, navigation)
    options = replace(job.source_options(navigation, event_marks=True), as_recorded=True)
    with open_source(job.source, options) as source, ExitStack() as stack:
        files = RunFiles([*source.paths, *job.navigation_files(), job.calibration])
        files.reserve(job.output, job.nav_out)
        records = source_records(source, navigation, job.mask, observer, remove_biases is not None)
        records = (
            remove_biases(_marked_as_corrected(records, source.name)) if remove_biases else records
        )
        ephemerides = None
        if job.nav_out:
            ephemerides = stack.enter_context(open_navigation_writer(Path(job.nav_out)))
            records = tapped(records, ephemerides.add)
        epochs = 0
        if job.output:
            epochs = write_observations(Path(job.output), records)
        else:
            for _ in records:
                pass
        if not epochs and not (ephemerides and ephemerides.count):
            wanted = "observations" if job.output else "ephemerides"
            raise NoResultError(
                f"{source.name}: no {wanted} to write; `phasecal inspect` shows what it holds"
            )
    if job.output:
        _log.info("%s: %s", job.output, f"{epochs} epochs" if epochs else _NO_EPOCHS)
    if ephemerides:
        _log.info("%s: %d ephemerides", job.nav_out, ephemerides.count)
    return Conversion(epochs, ephemerides.count if ephemerides else 0)


@public(ConvertJob)
def convert_source(job: ConvertJob, observer: Observer[None]) -> Conversion:
    """Write a source's observations, ephemerides or both as RINEX, as `phasecal convert` does."""
    return convert(job, observer)


def _bias_remover(
    given: "File | Calibration", navigation: Navigation
) -> Callable[[Iterable[Record]], Iterator[Record]]:
    from phasecal.biascal.records.calibration import Calibration
    from phasecal.biascal.records.calibration_file import load_calibration
    from phasecal.biascal.records.removal import without_biases

    calibration = given if isinstance(given, Calibration) else load_calibration(given)
    return lambda records: without_biases(records, calibration, navigation.channels)


def _marked_as_corrected(records: Iterable[Record], name: str) -> Iterator[Record]:
    """Note in each station that its biases are gone, and refuse one that says so already."""
    for record in chain([Station()], records):  # a log may never describe itself
        if isinstance(record, Station):
            if record.has_biases_removed:
                raise InputError(
                    f"{name}: `phasecal convert` has already removed its biases, and doing so "
                    "again would put them back reversed; leave out --calibration, or give the "
                    "original"
                )
            record = replace(record, settings={**record.settings, **BIASES_REMOVED})
        yield record
