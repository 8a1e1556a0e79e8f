"""The summary of `solve`."""

from collections import Counter
from typing import get_args

from phasecal.gnss.solution import Status
from phasecal.sources.source import Source
from phasecal.tools.text.biases import calibration_summary
from phasecal.tools.text.places import base_text, datum_text, grid_lines, position_text
from phasecal.workflows.solve import Solving


def solve_summary(solving: Solving) -> str:
    run, counts, last_fixed = solving.run, solving.counts, solving.last_fixed
    lines = [shares_text(counts, "epochs")]
    if solving.events:
        lines.append(shares_text(Counter(event.status for event in solving.events), "events"))
    lines.append(base_text(run.inputs.base_position()))
    if last_fixed is not None and last_fixed.xyz_m is not None:
        lines.append(f"Last fix: {position_text(last_fixed.xyz_m)}")
        lines += grid_lines(solving.table, last_fixed.xyz_m)
    elif solving.table.projection:
        lines.append(datum_text(solving.table))
    lines += filter(None, map(_damage, (run.sources.rover, run.sources.base)))
    if run.options.calibrate and (counts["fixed"] or counts["float"]):
        lines += ["", calibration_summary(run.calibration())]
    return "\n".join(lines)


def shares_text(counts: Counter[Status], what: str) -> str:
    shares = [
        f"{counts[status]} {status} ({100 * counts[status] / counts.total():.1f} %)"
        for status in get_args(Status)
        if counts[status] or status == "fixed"
    ]
    return f"{counts.total()} {what}: {', '.join(shares)}"


def _damage(source: Source) -> str:
    dropped = source.decoder.framer.dropped_bytes if source.decoder else 0
    return f"{source.name}: skipped {dropped} bytes of text or damage" if dropped else ""
