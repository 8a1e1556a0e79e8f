"""The work of `ppp` and `velocity`: a source through the processor and into files."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self, TextIO

import numpy as np

from phasecal.errors import InputError, NoResultError
from phasecal.files.writing import atomic_output, check_output, direct_output
from phasecal.formats.solution_files import Cell, open_solution_writer
from phasecal.gnss.signals import LIGHT_SPEED_MPS, POSITIONING_SYSTEMS, SYSTEM_LETTERS
from phasecal.gnss.time import to_iso
from phasecal.ppp.options import PppOptions
from phasecal.ppp.parameters import GRADIENTS, WET
from phasecal.ppp.processor import BLOCK_EPOCHS, PppEpoch, Processor
from phasecal.ppp.state_file import load_state, save_state
from phasecal.ppp.velocity import Step, displacements
from phasecal.sources.opening import load_navigation, open_source
from phasecal.sources.stored import find_files
from phasecal.tools.options import SourceArguments
from phasecal.tools.ppp_options import ProductArguments
from phasecal.tools.progress import with_progress
from phasecal.tools.report.ppp import History, describe_position, write_report

log = logging.getLogger(__name__)

_BIASED = range(1, POSITIONING_SYSTEMS)
_EXTRA_COLUMNS = (
    "clock_ns", "clock_system", "zenith_delay_m", "sigma_zenith_delay_m", "gradient_e_mm",
    "gradient_n_mm", *(f"isb_{SYSTEM_LETTERS[system].lower()}_ns" for system in _BIASED),
)  # fmt: skip
_STEP_COLUMNS = (
    "time", "de_m", "dn_m", "du_m", "interval_s", "ve_mps", "vn_mps", "vu_mps",
    "total_e_m", "total_n_m", "total_u_m", "sigma_e_m", "sigma_n_m", "sigma_u_m",
    "satellites", "slips",
)  # fmt: skip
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
        spec: str,
        sources: SourceArguments,
        products: ProductArguments,
        options: PppOptions,
        resume: Path | None = None,
    ) -> None:
        self._spec, self._source_options = spec, sources.source_options()
        self.lacking = [
            f"--{name} ({effect})" for name, effect in _WITHOUT.items() if not vars(products)[name]
        ]
        options = replace(
            options,
            mask_deg=options.mask_deg if sources.mask is None else sources.mask,
            antenna=products.antenna,
            station=products.station,
        )
        navigation = load_navigation(sources.nav, self._source_options.date_ns)
        state = None if resume is None else load_state(resume)
        self.processor = Processor(products.load(), options, navigation, state)
        self.inputs = [*products.paths, *([resume] if resume else [])]
        self.inputs += [path for each in sources.nav or () for path in find_files(each)]

    def __enter__(self) -> Self:
        self.source = open_source(self._spec, self._source_options)
        self.inputs += self.source.paths
        return self

    def __exit__(self, *_: object) -> None:
        self.source.close()

    def __iter__(self) -> Iterator[PppEpoch]:
        if self.lacking:
            log.warning("not given: %s", "; ".join(self.lacking))
        results = self.processor.run(self.source, 1 if self.source.live else BLOCK_EPOCHS)
        yield from with_progress(results, "positioning", lambda: self.source.fraction_done)
        self.processor.check_result()


def write_positions(
    run: PppRun, output: Path | None, report: Path | None, state_path: Path | None
) -> None:
    taken = list(run.inputs)
    for path in filter(None, (output, report, state_path)):
        check_output(path, taken)
        taken.append(path)
    history, last = History(), None
    with open_solution_writer(output, run.inputs, _EXTRA_COLUMNS, run.source.live) as writer:
        for result in run:
            writer.write(result.solution, _extra_cells(result))
            last = result if result.estimate else last
            if report is not None:
                history.add(result)
    if last is not None:
        for line in describe_position(last.solution, run.processor.options.mode):
            log.info("%s", line)
    if state_path is not None:
        save_state(run.processor.state, state_path)
    if report is not None:
        write_report(report, run.source.name, history, run.processor, run.lacking)


def _extra_cells(result: PppEpoch) -> list[Cell]:
    estimate = result.estimate
    if estimate is None:
        return []
    clock_ns, *biases_ns = (
        None if metres is None else float(metres) / LIGHT_SPEED_MPS * 1e9
        for metres in (estimate.clock_m, *map(estimate.biases_m.get, _BIASED))
    )
    return [
        clock_ns,
        SYSTEM_LETTERS[estimate.reference],
        result.zenith_delay_m,
        float(np.sqrt(estimate.covariance_m2[WET, WET])),
        *(1000 * estimate.shared[GRADIENTS]).tolist(),
        *biases_ns,
    ]


def write_steps(run: PppRun, output: Path | None) -> None:
    target = output or "-"
    if Path(target).suffix.lower() in (".pos", ".nmea", ".geojson"):
        raise InputError(f"{output}: displacements are written as CSV only; end the name in .csv")
    check_output(target, run.inputs)
    total_m, count = np.zeros(3), 0
    with ExitStack() as stack:
        file: TextIO | None = None
        for step in displacements(run):
            if file is None:
                file = stack.enter_context(
                    (direct_output if run.source.live else atomic_output)(target)
                )
                file.write(",".join(_STEP_COLUMNS) + "\n")
            total_m, count = total_m + step.displacement_m, count + 1
            file.write(_step_row(step, total_m.tolist()))
            if run.source.live:
                file.flush()
    if not count:
        raise NoResultError(
            "no displacement: no two successive epochs share five satellites without a slip; "
            "give more epochs, and check --signals and --mask"
        )
    if lost := run.processor.counts["float"] - 1 - count:
        log.warning("%d steps had too few satellites, so the totals lack their motion", lost)


def _step_row(step: Step, total_m: list[float]) -> str:
    numbers = [
        *step.displacement_m,
        step.interval_s,
        *step.displacement_m / step.interval_s,
        *total_m,
        *np.sqrt(step.covariance_m2.diagonal()),
    ]
    cells = ",".join(f"{number:z.5f}" for number in numbers)
    return f"{to_iso(step.time_ns)},{cells},{step.satellites},{step.slips}\n"
