"""One source through the precise processor, as `ppp` and `velocity` need it."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Self

from phasecal.formats.products import load_products
from phasecal.gnss.records import Record, Station
from phasecal.ppp.options import PppOptions
from phasecal.ppp.processor import BLOCK_EPOCHS, PppEpoch, Processor
from phasecal.ppp.state_file import load_state
from phasecal.sources.opening import open_source
from phasecal.workflows.jobs.declaring import File, listed
from phasecal.workflows.jobs.ppp import PRODUCT_LISTS, PreciseJob
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.run_files import RunFiles
from phasecal.workflows.running.stations import with_antenna

log = logging.getLogger(__name__)

_WITHOUT = {
    "clk": "the coarse clocks of the SP3 files are used",
    "bias": "code biases are estimated",
    "erp": "no pole tide",
    "blq": "no ocean loading",
}


class PppRun:
    """Iterates the results of one source, and at their end explains an empty run."""

    def __init__(
        self,
        job: PreciseJob,
        options: PppOptions,
        observer: "Observer[PppRun]",
        resume: File | None = None,
        antenna_height_m: float | None = None,
    ) -> None:
        self._job, self._observer, self._height_m = job, observer, antenna_height_m
        lists = {name: listed(getattr(job, name)) for name in PRODUCT_LISTS}
        self.lacking = [
            f"--{name} ({effect})" for name, effect in _WITHOUT.items() if not lists[name]
        ]
        options = replace(
            options,
            mask_deg=options.mask_deg if job.mask is None else job.mask,
            antenna=job.antenna,
            station=job.station,
        )
        navigation = job.load_navigation()
        state = None if resume is None else load_state(Path(resume))
        products = load_products(**lists, gpt2=job.gpt2, gmf=job.gmf)
        self._source_options = replace(job.source_options(navigation), orbits=products.orbits)
        self.processor = Processor(products, options, navigation, state)
        tables = job.gpt2, job.gmf
        self.files = RunFiles([*chain(*lists.values()), *tables, resume, *job.navigation_files()])
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.source = open_source(self._job.source, self._source_options)
            stack.enter_context(self.source)
            self.files.inputs += self.source.paths
            stack.enter_context(self._observer.watch(self))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[PppEpoch]:
        if self.lacking:
            log.warning("not given: %s", "; ".join(self.lacking))
        results = self.processor.forward(self._records(), 1 if self.source.live else BLOCK_EPOCHS)
        counted = self._observer.counted(results, "positioning", lambda: self.source.fraction_done)
        yield from self.processor.finished(counted)
        self.processor.check_result()

    def _records(self) -> Iterator[Record]:
        first = [] if self._height_m is None else [Station()]  # a log may never describe itself
        for record in chain(first, self.source):
            yield with_antenna(record, self._height_m) if isinstance(record, Station) else record
