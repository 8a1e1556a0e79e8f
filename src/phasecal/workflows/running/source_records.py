"""The records of one source on their way to RINEX or to a summary."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import Epoch, Record
from phasecal.sources.read_ahead import read_ahead
from phasecal.sources.source import Source
from phasecal.workflows.running.observer import Observer


def source_records(
    source: Source,
    navigation: Navigation,
    mask_deg: float | None,
    observer: Observer[Any],
    needs_orbits: bool = False,
) -> Iterator[Record]:
    """Yield the records of `navigation`, then the source's above the mask, telling of progress.

    Where orbits are needed, `navigation` is kept up with the source's own ephemerides.
    """
    yield from navigation.ephemerides()
    if navigation.klobuchar:
        yield navigation.klobuchar
    records: Iterable[Record] = source
    if mask_deg or needs_orbits:
        records = read_ahead(source) if source.is_log and not source.live else source
        records = tapped(records, navigation.add)
    if mask_deg:
        from phasecal.gnss.elevation_mask import above_mask

        records = above_mask(records, navigation, mask_deg)
    with observer.task(source.name, lambda: source.fraction_done) as advance:
        for record in records:
            if isinstance(record, Epoch):
                advance()
            yield record


def tapped(records: Iterable[Record], take: Callable[[Record], None]) -> Iterator[Record]:
    for record in records:
        take(record)
        yield record
