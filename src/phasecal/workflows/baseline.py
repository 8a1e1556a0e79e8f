"""The static adjustment of a session, and its result file."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.baseline.adjustment import Adjustment
from phasecal.baseline.double_differences import DoubleDifference
from phasecal.baseline.estimators import Method
from phasecal.baseline.windows import repeatability_enu_m, split_windows
from phasecal.errors import NoResultError
from phasecal.formats.solutions.table import SolutionTable
from phasecal.gnss.frames import enu_axes, to_degrees, to_geodetic
from phasecal.gnss.time import to_iso
from phasecal.workflows.jobs.baseline import BaselineJob
from phasecal.workflows.running.grids import table_of
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.public import public
from phasecal.workflows.running.run_files import RunFiles, write_json
from phasecal.workflows.running.static_run import StaticRun, read_static_run

logger = logging.getLogger(__name__)

FORMAT = 1


@dataclass(frozen=True, slots=True, eq=False)
class BaselineResult:
    """The rover marker from a whole static session."""

    run: StaticRun
    method: Method
    whole: Adjustment
    windows: Sequence[Adjustment]
    grids: SolutionTable

    @property
    def fixed(self) -> bool:
        return self.whole.fixed

    @property
    def ratio(self) -> float:
        return self.whole.ratio

    @property
    def sigma_enu_m(self) -> Vector:
        return self.whole.sigma_enu_m

    @property
    def covariance_m2(self) -> Matrix:
        return self.whole.covariance_m2

    @property
    def base_xyz_m(self) -> Vector:
        return self.run.base_xyz_m

    @property
    def rover_xyz_m(self) -> Vector:
        return self.run.marker_xyz_m(self.whole.xyz_m)

    @property
    def baseline_enu_m(self) -> Vector:
        return enu_axes(self.run.base_xyz_m) @ (self.rover_xyz_m - self.run.base_xyz_m)

    @property
    def repeatability_enu_m(self) -> Vector | None:
        """Return the scatter of the fixed windows, given two or more."""
        fixed = [window for window in self.windows if window.fixed]
        return repeatability_enu_m(fixed) if len(fixed) > 1 else None

    def offset_enu_m(self, window: Adjustment) -> Vector:
        return enu_axes(self.whole.xyz_m) @ (window.xyz_m - self.whole.xyz_m)


def adjust(job: BaselineJob, observer: Observer[PairRun]) -> BaselineResult:
    method = Method(
        estimator=job.estimator, smoothing=job.smoothing or "fast", magnitude_cycles=job.magnitude
    )
    grids = table_of(job)
    with PairRun(job, observer, mode="static", noise=job.noise) as pair_run:
        pair_run.files.inputs += RunFiles([job.geoid]).inputs
        pair_run.files.reserve(job.output)
        run = read_static_run(pair_run, job.interval)
    whole = run.adjust(method)
    windows: list[Adjustment] = []
    parts = [] if job.window is None else list(split_windows(run.epochs, 60 * job.window))
    for part in observer.counted(parts, "adjusting", lambda: len(windows) / len(parts), "windows"):
        try:
            windows.append(replace(run, epochs=part).adjust(method))
        except NoResultError as error:
            logger.warning("the window from %s is left out: %s", to_iso(part[0].time_ns), error)
    result = BaselineResult(run, method, whole, windows, grids)
    write_json(job.output, baseline_document(result))
    return result


@public(BaselineJob)
def adjust_baseline(job: BaselineJob, observer: Observer[PairRun]) -> BaselineResult:
    """Adjust a static session as a whole, as `phasecal baseline` does."""
    return adjust(job, observer)


def baseline_document(result: BaselineResult) -> dict[str, Any]:
    whole, run, repeatability_m = result.whole, result.run, result.repeatability_enu_m
    latitude, longitude, height_m = to_geodetic(result.rover_xyz_m)
    return {
        "format": FORMAT,
        "estimator": result.method.estimator,
        **run.description(),
        **_solution_document(run, whole),
        "covariance_m2": whole.covariance_m2.tolist(),
        "rover_llh": [*np.degrees([latitude, longitude]).round(10).tolist(), round(height_m, 5)],
        **_grid_document(result),
        "base_xyz_m": _metres(run.base_xyz_m),
        "baseline_xyz_m": _metres(result.rover_xyz_m - run.base_xyz_m),
        "baseline_enu_m": _metres(result.baseline_enu_m),
        "length_m": round(float(np.linalg.norm(result.baseline_enu_m)), 5),
        "float_rover_xyz_m": _metres(run.marker_xyz_m(whole.float_xyz_m)),
        "ambiguities": whole.ambiguities,
        "fixed_ambiguities": whole.fixed_ambiguities,
        "biases_used": [bias.label for bias in whole.biases],
        "system_weights": {name: round(value, 4) for name, value in whole.system_weights.items()},
        "repeatability_enu_m": None if repeatability_m is None else _metres(repeatability_m),
        "windows": [_window_document(run, window) for window in result.windows],
        "pairs": [_pair_document(pair) for pair in whole.pairs],
    }


def _grid_document(result: BaselineResult) -> dict[str, Any]:
    grids = result.grids
    cells = grids.grid_cells(*to_degrees(result.rover_xyz_m))
    return {
        **({"crs": grids.projection.name} if grids.projection else {}),
        **({"geoid": grids.geoid.name} if grids.geoid else {}),
        **{k: cell and round(cell, 5) for k, cell in zip(grids.grid_columns, cells, strict=True)},
    }


def _solution_document(run: StaticRun, adjustment: Adjustment) -> dict[str, Any]:
    return {
        "fixed": adjustment.fixed,
        **({} if adjustment.fixed else {"reason": adjustment.why_float}),
        "ratio": round(adjustment.ratio, 2),
        "rover_xyz_m": _metres(run.marker_xyz_m(adjustment.xyz_m)),
        "sigma_enu_m": _metres(adjustment.sigma_enu_m),
    }


def _window_document(run: StaticRun, window: Adjustment) -> dict[str, Any]:
    span = {"start": to_iso(window.start_ns), "end": to_iso(window.end_ns), "epochs": window.epochs}
    return span | _solution_document(run, window)


def _pair_document(pair: DoubleDifference) -> dict[str, Any]:
    return {
        "pair": pair.name,
        "band": pair.band,
        "start": to_iso(int(pair.time_ns[0])),
        "epochs": len(pair.time_ns),
        "systematic_error": pair.modelled,
        "z_before": round(pair.z_before, 2),
        "z_after": round(pair.z_after, 2),
    }


def _metres(values_m: Vector) -> list[float]:
    return [round(float(value), 5) + 0.0 for value in values_m]
