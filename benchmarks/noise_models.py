"""What do Hu's refined noise models gain on the recorded pairs?

python -m benchmarks.noise_models

Each model is learnt on the first half of a recording and used on the second.
"""

from dataclasses import replace

import numpy as np

from phasecal.baseline.estimators import Method
from phasecal.estimation.grouping import group_means, members, number_groups
from phasecal.gnss.signals import CARRIER_HZ
from phasecal.tools.text.tables import text_table
from tests.static_sessions import first_half_noise, recorded, second_half_scatter

PAIRS = ("wettzell", "galway", "toulouse", "nagoya", "fujisawa", "santo-domingo", "herstmonceux")
MASKS_DEG = (20, 30, 40, 50)
UPPER_BAND_HZ = 1.5e9  # Hu's L1-B1-E1 case, here with GLONASS L1 too
LARGEST_DOP = 10.0
FEWEST_EPOCHS = 20


def single_epoch_scatter_mm(fit, mask_deg, lowest_hz):
    """Return the three-dimensional scatter of the epochs, each solved alone from its fixed phases.

    All models get the same integers and the same epochs, so only the weights differ.
    """
    phases = fit.problem.phases
    used = (
        np.isfinite(fit.problem.fixed_cycles[phases.arc])
        & (CARRIER_HZ[phases.rows.band] > lowest_hz)
        & (phases.rows.elevation_rad > np.radians(mask_deg))
    )
    rows = phases.rows.take(used)
    clock, weight = number_groups(rows.group, rows.epoch), 1 / rows.phase_variance_m2

    def differenced(weight):
        columns = (*rows.direction.T, fit.error_m[used])
        return np.column_stack([c - group_means(clock, c, weight) for c in columns])

    unweighted, weighted = differenced(np.ones(len(rows))), differenced(weight)
    weighted *= np.sqrt(weight)[:, None]
    errors_m = [
        np.linalg.lstsq(weighted[epoch, :3], weighted[epoch, 3])[0]
        for epoch in members(rows.epoch)
        if np.linalg.eigvalsh(unweighted[epoch, :3].T @ unweighted[epoch, :3])[0] > LARGEST_DOP**-2
    ]
    if len(errors_m) < FEWEST_EPOCHS:
        return np.nan
    return 1000 * np.linalg.norm(np.std(errors_m, axis=0))


def mask_rows(name):
    run = recorded(name)
    second_half = run.epochs[len(run.epochs) // 2 :]
    fits = [
        replace(run, epochs=second_half, noise=noise).adjust(Method(estimator="ls"))
        for noise in first_half_noise(run).values()
    ]
    assert all(adjustment.fixed for adjustment in fits)
    for mask_deg in MASKS_DEG:
        cells = []
        for lowest_hz in (UPPER_BAND_HZ, 0.0):
            sizes_mm = [single_epoch_scatter_mm(a.fit, mask_deg, lowest_hz) for a in fits]
            gain = f"{1 - sizes_mm[-1] / sizes_mm[0]:+.0%}"
            cells += [*(f"{size:.2f}" for size in sizes_mm), gain] if sizes_mm[0] > 0 else ["-"] * 5
        yield name, str(mask_deg), *cells


def solve_rows(name):
    for model, noise in {"none": None, **first_half_noise(recorded(name))}.items():
        fixed, scatter_m, sigma_m = second_half_scatter(name, noise)
        yield name, model, f"{fixed:.1%}", *(f"{1000 * v:.2f}" for v in (*scatter_m, *sigma_m))


def main():
    print("Scatter of single epochs in mm: on the upper band, then on all bands")
    header = ("Pair", "Mask", *2 * ("EDM", "RSM1", "RSM2", "RSM3", "RSM3 gain"))
    print(text_table(header, [row for name in PAIRS for row in mask_rows(name)]))
    print("\nKinematic `solve --noise` on all signals, mm")
    header = ("Pair", "Model", "Fixed", "Scatter E", "N", "U", "Stated E", "N", "U")
    print(text_table(header, [row for name in PAIRS[-2:] for row in solve_rows(name)]))


if __name__ == "__main__":
    main()
