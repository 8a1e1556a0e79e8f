"""How close `ppp` and `velocity` come to the published positions of real stations."""

import logging
from dataclasses import replace

import numpy as np

from phasecal.formats.products import load_products
from phasecal.ppp.velocity import displacements
from phasecal.tools.text.tables import text_table
from tests.ppp.sets import DAEJEON, ESBJERG, ESBJERG_CODE, FUJISAWA, rms
from tests.support import recording


def centimetres(values_m, sign=""):
    return " ".join(f"{100 * value:{sign}z5.1f}" for value in values_m)


def position_row(name, chosen, signals, **options):
    records = chosen.records(signals)
    static = [each for each in chosen.solve(records, **options) if each.estimate]
    kinematic = chosen.errors_m(chosen.solve(records, mode="kinematic", **options))
    axes = static[-1].modelled.axes
    sigma_m = np.sqrt(np.diag(axes @ static[-1].solution.covariance_m2 @ axes.T))
    return (
        name,
        signals,
        f"{len(static)} of {len(kinematic)}",
        centimetres(chosen.errors_m(static)[-1], "+"),
        centimetres(sigma_m),
        centimetres(rms(kinematic[len(kinematic) // 2 :])),
    )


def velocity_row(name, chosen):
    steps = list(displacements(chosen.solve(chosen.records(), mode="kinematic")))
    steps_m = np.array([step.displacement_m for step in steps])
    millimetres = " ".join(f"{1000 * value:4.1f}" for value in rms(steps_m))
    return name, str(len(steps)), millimetres, centimetres(steps_m.sum(axis=0), "+")


def main():
    logging.disable()
    tables = load_products(
        gpt2=recording("models/gpt2_5.grd"), gmf=recording("models/gmf_coefficients.csv")
    )
    with_tables = replace(ESBJERG.products, gpt2=tables.gpt2, gmf=tables.gmf)
    rows = [
        position_row("Esbjerg", ESBJERG, "G"),
        position_row("Esbjerg", ESBJERG, "G,E"),
        position_row("Esbjerg", ESBJERG, "G,R,E"),
        position_row("  GPT2 and GMF", ESBJERG, "G,R,E", products=with_tables),
        position_row("  no gradients", ESBJERG, "G,R,E", gradients=False),
        position_row("  both directions", ESBJERG, "G,R,E", direction="both"),
        position_row("Esbjerg, CODE", ESBJERG_CODE, "G,R,E,C"),
        position_row("Esbjerg, CODE", ESBJERG_CODE, "C"),
        position_row("Fujisawa", FUJISAWA, "G,E"),
        position_row("Fujisawa", FUJISAWA, "G,R,E,J"),
        position_row("Daejeon", DAEJEON, "G"),
    ]
    columns = "Static error E N U, cm", "Its sigma", "Kinematic RMS, second half"
    print(text_table(("Station", "Signals", "Epochs", *columns), rows), end="\n\n")
    rows = [velocity_row("Daejeon, 1 s", DAEJEON), velocity_row("Esbjerg, 30 s", ESBJERG)]
    print(text_table(("Velocity", "Steps", "RMS of a step E N U, mm", "Sum of all, cm"), rows))


if __name__ == "__main__":
    main()
