"""The result of `phasecal baseline`, as JSON and as text."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phasecal.arrays import Vector
from phasecal.baseline.adjustment import Adjustment
from phasecal.baseline.estimators import Method
from phasecal.baseline.pairs import Pair
from phasecal.baseline.windows import repeatability_enu_m, split_windows
from phasecal.errors import NoResultError
from phasecal.estimation.serial_correlation import Z_CRITICAL
from phasecal.gnss.frames import enu_axes, to_geodetic
from phasecal.gnss.time import to_iso
from phasecal.tools.progress import with_progress
from phasecal.tools.static_run import StaticRun
from phasecal.tools.summary import pair_name, text_table

logger = logging.getLogger(__name__)

FORMAT = 1
WINDOW_HEADER = ("Window from", "Epochs", "Status", "Ratio", "East, mm", "North, mm", "Up, mm")


@dataclass(frozen=True, slots=True, eq=False)
class BaselineResult:
    run: StaticRun
    method: Method
    whole: Adjustment
    windows: Sequence[Adjustment]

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


def solve_baseline(run: StaticRun, method: Method, window_s: float | None) -> BaselineResult:
    whole = run.adjust(method)
    windows: list[Adjustment] = []
    parts = [] if window_s is None else list(split_windows(run.epochs, window_s))
    for part in with_progress(parts, "adjusting", lambda: len(windows) / len(parts), "windows"):
        try:
            windows.append(replace(run, epochs=part).adjust(method))
        except NoResultError as error:
            logger.warning("the window from %s is left out: %s", to_iso(part[0].time_ns), error)
    return BaselineResult(run, method, whole, windows)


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


def _pair_document(pair: Pair) -> dict[str, Any]:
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


def status_text(adjustment: Adjustment) -> str:
    if not adjustment.fixed:
        return f"Float: {adjustment.why_float}"
    return (
        f"Fixed: {adjustment.fixed_ambiguities} of {adjustment.ambiguities} ambiguities, "
        f"ratio {adjustment.ratio:.1f}"
    )


def position_rows(result: BaselineResult) -> list[tuple[str, ...]]:
    rows = [
        ("Rover marker X, Y, Z (m)", *(f"{value:.4f}" for value in result.rover_xyz_m)),
        ("Baseline east, north, up (m)", *(f"{value:z.4f}" for value in result.baseline_enu_m)),
        ("Sigma east, north, up (m)", *(f"{value:.4f}" for value in result.whole.sigma_enu_m)),
    ]
    if (repeatability_m := result.repeatability_enu_m) is not None:
        rows.append(("Repeatability of fixed windows (m)", *(f"{v:.4f}" for v in repeatability_m)))
    return rows


def model_notes(adjustment: Adjustment) -> list[str]:
    weights = ", ".join(f"{name} {value:.2f}" for name, value in adjustment.system_weights.items())
    notes, pairs = [f"System weights: {weights}."], adjustment.pairs
    if pairs:
        notes.append(
            f"Of {len(pairs)} satellite pairs, {sum(p.z_before > Z_CRITICAL for p in pairs)} fail "
            f"the Z-test after least squares, {sum(p.modelled for p in pairs)} have a systematic "
            f"error estimated, and {sum(p.z_after > Z_CRITICAL for p in pairs)} fail in the end."
        )
    return notes


def window_rows(result: BaselineResult) -> list[tuple[str, ...]]:
    return [
        (
            to_iso(window.start_ns),
            str(window.epochs),
            "fixed" if window.fixed else "float",
            f"{window.ratio:.1f}",
            *(f"{1000 * value:+z.1f}" for value in result.offset_enu_m(window)),
        )
        for window in result.windows
    ]


def baseline_summary(result: BaselineResult) -> str:
    first, *rows = position_rows(result)
    lines = [
        f"{pair_name(result.run.calibration)}, {result.whole.epochs} epochs, "
        f"estimator {result.method.estimator}",
        status_text(result.whole),
        text_table(first, rows),
        *model_notes(result.whole),
    ]
    if result.windows:
        lines.append(text_table(WINDOW_HEADER, window_rows(result)))
    return "\n".join(lines)
