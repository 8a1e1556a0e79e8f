"""What do Hu's refined noise models gain on the recorded pairs?

python -m benchmarks.noise_models

Each model is learnt on the first half of a recording and used on the second.
"""

from dataclasses import replace

import numpy as np

from phasecal.baseline.estimators import Method
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.time import to_iso
from phasecal.tools.text.tables import text_table
from tests.single_epochs import UPPER_BAND_HZ, SingleEpochs
from tests.static_sessions import first_half_noise, pair_run, recorded

PAIRS = (
    "herstmonceux", "santo-domingo", "sichuan", "rosalia", "wettzell", "galway", "toulouse",
    "nagoya", "fujisawa",
)  # fmt: skip
MASKS_DEG = (20, 30, 40, 50)
FEWEST_EPOCHS = 20


def mask_rows(name):
    """Yield the scatter with EDM and the others' change from it, then each one's success rate."""
    run = recorded(name)
    models = first_half_noise(run).values()
    whole = replace(run, epochs=run.epochs[len(run.epochs) // 2 :]).adjust(Method(estimator="vce"))
    assert whole.fixed
    for bands, lowest_hz in (("upper", UPPER_BAND_HZ), ("all", 0.0)):
        for mask_deg in MASKS_DEG:
            single = SingleEpochs(whole.fit, mask_deg, lowest_hz)
            if len(single.epochs) < FEWEST_EPOCHS:
                continue
            plain_m, *refined_m = map(single.scatter_m, models)
            rates = [f"{100 * single.success_rate(m):.1f}" for m in models if lowest_hz]
            changes = " ".join(f"{100 * (each / plain_m - 1):+z3.0f}" for each in refined_m)
            yield name, bands, str(mask_deg), f"{1000 * plain_m:.1f}", changes, " ".join(rates)


def second_half_scatter(name, noise):
    """Solve the second half kinematically; return the share fixed, scatter and stated sigma."""
    epochs = recorded(name).epochs
    start = to_iso(epochs[len(epochs) // 2].time_ns)
    with pair_run(name, {"start": start}, noise=noise) as run:
        fixed = [solution for solution in run if solution.status == "fixed"]
    axes = enu_axes(fixed[0].xyz_m)
    scatter_m = np.std([axes @ solution.xyz_m for solution in fixed], axis=0)
    variances_m2 = [np.diag(axes @ solution.covariance_m2 @ axes.T) for solution in fixed]
    return len(fixed) / run.counts.total(), scatter_m, np.sqrt(np.mean(variances_m2, axis=0))


def solve_rows(name):
    for model, noise in {"none": None, **first_half_noise(recorded(name))}.items():
        fixed, scatter_m, sigma_m = second_half_scatter(name, noise)
        yield name, model, f"{fixed:.1%}", *(f"{1000 * v:.2f}" for v in (*scatter_m, *sigma_m))


def main():
    print("Single epochs, with EDM, RSM1, RSM2, RSM3 and the model with C/N0")
    header = ("Pair", "Bands", "Mask", "EDM scatter, mm", "Change, %", "Success rate, %")
    print(text_table(header, [row for name in PAIRS for row in mask_rows(name)]))
    print("\nKinematic `solve --noise` on all signals, mm")
    header = ("Pair", "Model", "Fixed", "Scatter E", "N", "U", "Stated E", "N", "U")
    print(text_table(header, [row for name in PAIRS[:2] for row in solve_rows(name)]))


if __name__ == "__main__":
    main()
