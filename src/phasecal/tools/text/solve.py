"""The summary of `solve`."""

import math
from typing import get_args

from phasecal.arrays import Vector
from phasecal.gnss.frames import to_geodetic
from phasecal.gnss.solution import Status
from phasecal.sources.source import Source
from phasecal.tools.text.biases import calibration_summary
from phasecal.workflows.solve import Solving


def position_text(xyz_m: Vector) -> str:
    latitude, longitude, height_m = to_geodetic(xyz_m)
    return (
        f"latitude {math.degrees(latitude):.8f}, longitude {math.degrees(longitude):.8f}, "
        f"height {height_m:.3f} m"
    )


def solve_summary(solving: Solving) -> str:
    run, counts, last_fixed = solving.run, solving.counts, solving.last_fixed
    total = counts.total()
    shares = [
        f"{counts[status]} {status} ({100 * counts[status] / total:.1f} %)"
        for status in get_args(Status)
        if counts[status] or status == "fixed"
    ]
    lines = [f"{total} epochs: {', '.join(shares)}"]
    if last_fixed is not None and last_fixed.xyz_m is not None:
        lines.append(f"Last fix: {position_text(last_fixed.xyz_m)}")
    lines += filter(None, map(_damage, (run.sources.rover, run.sources.base)))
    if run.options.calibrate and (counts["fixed"] or counts["float"]):
        lines += ["", calibration_summary(run.engine.calibration())]
    return "\n".join(lines)


def _damage(source: Source) -> str:
    dropped = source.decoder.framer.dropped_bytes if source.decoder else 0
    return f"{source.name}: skipped {dropped} bytes of text or damage" if dropped else ""
