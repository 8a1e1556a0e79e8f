"""Centimetre RTK between GNSS receivers of different makes.

The names in `__all__` are the whole public interface; the modules they come from are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "BasePosition",
    "BaselineResult",
    "Bias",
    "Calibration",
    "Engine",
    "EngineOptions",
    "Epoch",
    "GlonassEphemeris",
    "InputError",
    "KeplerEphemeris",
    "Klobuchar",
    "Navigation",
    "NoResultError",
    "PhasecalError",
    "Solution",
    "Solutions",
    "Source",
    "SourcePair",
    "Station",
    "adjust_baseline",
    "calibrate_pair",
    "check_receiver",
    "convert_source",
    "estimate_noise",
    "inspect_source",
    "load_calibration",
    "load_navigation",
    "load_noise_model",
    "open_pair",
    "open_source",
    "relay_base",
    "satellite_name",
    "save_calibration",
    "signal_name",
    "simulate_pair",
    "solve_pair",
    "solve_ppp",
    "to_iso",
]

# Each name loads at its first use: every command imports this file, and `--help` must be instant.
_NAMES_BY_MODULE = {
    "biascal.records.calibration": ("Bias", "Calibration"),
    "biascal.records.calibration_file": ("load_calibration", "save_calibration"),
    "errors": ("InputError", "NoResultError", "PhasecalError"),
    "gnss.ephemeris": ("GlonassEphemeris", "KeplerEphemeris", "Klobuchar"),
    "gnss.orbits.navigation": ("Navigation",),
    "gnss.records": ("Epoch", "Station"),
    "gnss.signals": ("satellite_name", "signal_name"),
    "gnss.solution": ("Solution",),
    "gnss.time": ("to_iso",),
    "baseline.noise.file": ("load_noise_model",),
    "rtk.options": ("EngineOptions",),
    "gnss.base_position": ("BasePosition",),
    "sources.source": ("Source",),
    "workflows.opening": ("Engine", "load_navigation", "open_pair", "open_source"),
    "workflows.running.source_pair": ("SourcePair",),
    "workflows.baseline": ("BaselineResult", "adjust_baseline"),
    "workflows.calibrate": ("calibrate_pair",),
    "workflows.check": ("check_receiver",),
    "workflows.convert": ("convert_source",),
    "workflows.inspect": ("inspect_source",),
    "workflows.noise": ("estimate_noise",),
    "workflows.ppp": ("solve_ppp",),
    "workflows.relay": ("relay_base",),
    "workflows.running.solutions": ("Solutions",),
    "workflows.simulate": ("simulate_pair",),
    "workflows.solve": ("solve_pair",),
}

if TYPE_CHECKING:
    from phasecal.baseline.noise.file import load_noise_model
    from phasecal.biascal.records.calibration import Bias, Calibration
    from phasecal.biascal.records.calibration_file import load_calibration, save_calibration
    from phasecal.errors import InputError, NoResultError, PhasecalError
    from phasecal.gnss.base_position import BasePosition
    from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris, Klobuchar
    from phasecal.gnss.orbits.navigation import Navigation
    from phasecal.gnss.records import Epoch, Station
    from phasecal.gnss.signals import satellite_name, signal_name
    from phasecal.gnss.solution import Solution
    from phasecal.gnss.time import to_iso
    from phasecal.rtk.options import EngineOptions
    from phasecal.sources.source import Source
    from phasecal.workflows.baseline import BaselineResult, adjust_baseline
    from phasecal.workflows.calibrate import calibrate_pair
    from phasecal.workflows.check import check_receiver
    from phasecal.workflows.convert import convert_source
    from phasecal.workflows.inspect import inspect_source
    from phasecal.workflows.noise import estimate_noise
    from phasecal.workflows.opening import Engine, load_navigation, open_pair, open_source
    from phasecal.workflows.ppp import solve_ppp
    from phasecal.workflows.relay import relay_base
    from phasecal.workflows.running.solutions import Solutions
    from phasecal.workflows.running.source_pair import SourcePair
    from phasecal.workflows.simulate import simulate_pair
    from phasecal.workflows.solve import solve_pair
else:  # hidden from type checkers, which would otherwise accept any misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
