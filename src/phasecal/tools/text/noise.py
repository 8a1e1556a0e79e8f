"""The table of `noise`."""

from collections.abc import Sequence

from phasecal.baseline.noise.components import Component, SignalNoise
from phasecal.rtk.weighting.noise_model import ZENITH_SIGMA_M

NOISE_HEADER = (
    "Band", "Observable", "Count", "RSM1 a1", "+-", "RSM2 a1", "+-", "RSM3 a1", "a2",
    "C/N0 power",
)  # fmt: skip
NOISE_LEGEND = (
    "One receiver's sigma is a1 / (sin e + a2), with a1 in mm. a2 is 0 in RSM1 and RSM2, and in "
    f"the elevation model, whose a1 is {1000 * ZENITH_SIGMA_M['phase']:g} for phase and "
    f"{1000 * ZENITH_SIGMA_M['code']:g} for code. Each a1 is drawn towards the others by its "
    "uncertainty. In the model cn0, the variance also falls with C/N0 to the power shown."
)


def noise_rows(signals: Sequence[SignalNoise]) -> list[tuple[str, ...]]:
    return [
        (
            signal.band,
            signal.observable,
            str(signal.observations),
            *_component_cells(signal, signal.of_system),
            *_component_cells(signal, signal.of_signal),
            _millimetres(signal, signal.curve("rsm3").a1_m) if signal.fitted else "-",
            f"{signal.curve('rsm3').a2:.3f}" if signal.fitted else "-",
            f"{signal.curve('cn0').cn0_exponent:.2f}" if signal.curve("cn0").cn0_dbhz else "-",
        )
        for signal in signals
    ]


def _component_cells(signal: SignalNoise, component: Component) -> tuple[str, str]:
    a1_m = ZENITH_SIGMA_M[signal.observable] * component.shrunk**0.5
    sigma_m = a1_m * component.sigma / (2 * component.factor)
    return _millimetres(signal, a1_m), _millimetres(signal, sigma_m)


def _millimetres(signal: SignalNoise, value_m: float) -> str:
    return f"{1000 * value_m:.{2 if signal.observable == 'phase' else 0}f}"
