"""The main job on simulated receivers, whose biases and positions are known."""

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.errors import NoResultError
from phasecal.rtk.engine import Engine
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import SHIPPED, load_scenario
from phasecal.simulator.scoring import count_fixes
from phasecal.simulator.truth import Truth
from phasecal.tools.text.biases import SHOWN_UNIT, bias_name, shown_value
from phasecal.tools.text.tables import text_table

_STREET_SIGNALS = "G1,R1,E1"


def demonstrate() -> None:
    _compare_fix_rates(_calibrate())
    print(
        "\nTry it on files:\n"
        "  phasecal simulate --scenario mixed-pair -o pair\n"
        "  phasecal calibrate pair/rover.obs pair/base.obs --nav pair/nav.rnx -o pair.json"
    )


def _calibrate() -> Calibration:
    simulation = Simulation(load_scenario(SHIPPED / "mixed-pair.toml"))
    print(
        "1. Calibrating two simulated receivers of different makes under an open sky, "
        f"with no prior ({simulation.scenario.epochs} epochs)\n",
        flush=True,
    )
    engine = Engine(EngineOptions())
    count_fixes(simulation, engine)
    calibration = engine.calibration()
    header = ("Bias", "Estimate", "Truth", "Sigma", "Unit", "State", "Epochs")
    print(text_table(header, [_bias_row(bias, simulation.truth) for bias in calibration.biases]))
    if not any(bias.state == "converged" for bias in calibration.biases):
        raise NoResultError("no bias converged in the demo; the installation may be damaged")
    return calibration


def _bias_row(bias: Bias, truth: Truth) -> tuple[str, ...]:
    return (
        bias_name(bias.kind, bias.label),
        shown_value(bias.kind, bias.value),
        shown_value(bias.kind, truth.value_of(bias)),
        shown_value(bias.kind, bias.sigma, sign=""),
        SHOWN_UNIT[bias.kind],
        bias.state,
        str(bias.epochs_to_converge or "-"),
    )


def _compare_fix_rates(calibration: Calibration) -> None:
    simulation = Simulation(load_scenario(SHIPPED / "street.toml").changed(signals=_STREET_SIGNALS))
    print(
        "\n2. The same pair in a street: GPS, GLONASS and Galileo on L1, every epoch fixed on its "
        f"own ({simulation.scenario.epochs} epochs)\n",
        flush=True,
    )
    engines = {
        "without calibration": Engine(EngineOptions(mode="single-epoch", calibrate=False)),
        "with calibration": Engine(EngineOptions(mode="single-epoch"), calibration=calibration),
    }
    rows = []
    for name, engine in engines.items():
        fixes = count_fixes(simulation, engine)
        counts = (str(count) for count in (fixes.right, fixes.wrong, fixes.unfixed))
        rows.append((name, f"{100 * fixes.rate:.1f} %", *counts))
    print(text_table(("", "Fix rate", "Right", "Wrong", "Unfixed"), rows))
