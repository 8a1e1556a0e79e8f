"""The summary of `baseline`."""

from phasecal.baseline.adjustment import Adjustment
from phasecal.estimation.serial_correlation import Z_CRITICAL
from phasecal.gnss.time import to_iso
from phasecal.tools.text.biases import pair_name
from phasecal.tools.text.places import base_text, grid_lines, position_text
from phasecal.tools.text.tables import text_table
from phasecal.workflows.baseline import BaselineResult

WINDOW_HEADER = ("Window from", "Epochs", "Status", "Ratio", "East, mm", "North, mm", "Up, mm")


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
        base_text(result.run.base),
        text_table(first, rows),
        f"Rover marker: {position_text(result.rover_xyz_m)}",
        *grid_lines(result.grids, result.rover_xyz_m),
        *model_notes(result.whole),
    ]
    if result.windows:
        lines.append(text_table(WINDOW_HEADER, window_rows(result)))
    return "\n".join(lines)
