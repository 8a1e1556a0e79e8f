"""Fix rates and biases on the real receiver pairs, with no prior and one set of defaults."""

from phasecal.tools.text.tables import text_table
from tests.recorded_pairs import recorded, score_recorded

PAIRS = "wettzell", "galway", "toulouse", "nagoya", "fujisawa", "santo-domingo", "herstmonceux"
SINGLE_EPOCH = ("wettzell", "R1,R2", 10), ("wettzell", "G1,R1,E1", 40), ("galway", None, 15)


def worst(values, digits):
    return f"{max(values):.{digits}f}" if values else "-"


def kinematic_row(name, fixes, calibration):
    pair = recorded(name)[0]
    found = {bias.label: bias for bias in calibration.biases if bias.state == "converged"}
    rates_mm = [1000 * abs(found[label].value - truth) for label, truth in pair.ifb_rate.items()]
    offsets = [found[label].value - truth for label, truth in pair.fractional_isb.items()]
    return (
        name,
        f"{fixes.right} of {fixes.epochs}",
        str(fixes.wrong),
        worst(rates_mm, 1),
        worst([found[label].epochs_to_converge for label in pair.ifb_rate], 0),
        worst([abs(offset - round(offset)) for offset in offsets], 3),
    )


def single_epoch_row(name, signals, mask_deg, calibration):
    options = {"mode": "single-epoch", "signals": signals, "mask_deg": mask_deg}
    fixes, _ = score_recorded(name, calibration=calibration, **options)
    plain, _ = score_recorded(name, calibrate=False, **options)
    rates = f"{100 * fixes.rate:.1f} %", str(fixes.wrong), f"{100 * plain.rate:.1f} %"
    return name, signals or "all", str(mask_deg), *rates


def main():
    runs = {name: score_recorded(name) for name in PAIRS}
    header = "Kinematic", "Right", "Wrong", "IFB error mm", "IFB epochs", "F-ISB error"
    print(text_table(header, [kinematic_row(name, *run) for name, run in runs.items()]), end="\n\n")
    header = "Single epoch", "Signals", "Mask", "Right", "Wrong", "Right uncalibrated"
    print(text_table(header, [single_epoch_row(*run, runs[run[0]][1]) for run in SINGLE_EPOCH]))


if __name__ == "__main__":
    main()
