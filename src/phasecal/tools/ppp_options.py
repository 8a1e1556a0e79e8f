"""The options of `ppp` and `velocity`, as typed."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phasecal.errors import InputError

if TYPE_CHECKING:
    from phasecal.formats.products import Products
    from phasecal.ppp.options import Known, PositionPrior, Priors

_DEFAULT_POSITION_SIGMA_M = 0.05


def _files(text: str) -> Any:
    return typer.Option(metavar="FILE", help=f"{text} Repeatable.", show_default=False)


def _one(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


@dataclass(frozen=True, kw_only=True)
class ProductArguments:
    """Precise products, model tables, and the names under which they know this station."""

    sp3: Annotated[list[Path] | None, _files("Precise orbits; required.")] = None
    clk: Annotated[list[Path] | None, _files("Precise clocks of the same product.")] = None
    antex: Annotated[list[Path] | None, _files("Antenna calibrations.")] = None
    bias: Annotated[list[Path] | None, _files("Satellite code biases (Bias-SINEX).")] = None
    erp: Annotated[list[Path] | None, _files("Earth rotation, for the pole tide.")] = None
    blq: Annotated[list[Path] | None, _files("Ocean tide loading.")] = None
    met: Annotated[list[Path] | None, _files("Measured weather (RINEX met).")] = None
    tro: Annotated[list[Path] | None, _files("Known zenith delays (SINEX troposphere).")] = None
    gpt2: Annotated[Path | None, _one("FILE", "The GPT2 grid of pressure and temperature.")] = None
    gmf: Annotated[Path | None, _one("FILE", "The table of the Global Mapping Function.")] = None
    antenna: Annotated[
        str | None, _one("NAME", "The antenna as ANTEX names it. Default: what is declared.")
    ] = None
    station: Annotated[
        str | None, _one("NAME", "The station in --blq and --tro. Default: the marker name.")
    ] = None

    def __post_init__(self) -> None:
        if not self.sp3:
            raise InputError("precise orbits are needed; give them with --sp3 FILE")

    @property
    def paths(self) -> list[Path]:
        lists = [value if isinstance(value, list) else [value] for value in vars(self).values()]
        return [path for paths in lists for path in paths if isinstance(path, Path)]

    def load(self) -> "Products":
        from phasecal.formats.products import load_products

        files = {name: value for name, value in vars(self).items() if isinstance(value, list)}
        return load_products(**files, gpt2=self.gpt2, gmf=self.gmf)


@dataclass(frozen=True, kw_only=True)
class PriorArguments:
    """What is known beforehand."""

    position: Annotated[
        str | None, _one("X,Y,Z", "The known marker (ECEF m), or a result file of `phasecal ppp`.")
    ] = None
    position_sigma: Annotated[
        str | None,
        _one("H[,V]", "Its horizontal and vertical sigma (m); inf is unknown. Default: 0.05."),
    ] = None
    position_for: Annotated[
        float | None, _one("SECONDS", "How long --position holds. Default: the whole run.")
    ] = None
    clock: Annotated[
        str | None, _one("NS,NS/S,SIGMA", "The known receiver clock: offset, drift and sigma.")
    ] = None
    zenith_delay: Annotated[
        str | None, _one("M,SIGMA", "The known total zenith delay at the first epoch.")
    ] = None
    isb: Annotated[
        list[str] | None, _one("E=NS,SIGMA", "A system's known inter-system bias. Repeatable.")
    ] = None

    def priors(self) -> "Priors":
        from phasecal.gnss.signals import LIGHT_SPEED_MPS
        from phasecal.ppp.options import ClockPrior, Known, Priors

        clock = zenith_delay = None
        if self.clock is not None:
            values_ns = _with_sigma("--clock", self.clock, "120.5,0.001,0.3")
            clock = ClockPrior(*(value * 1e-9 * LIGHT_SPEED_MPS for value in values_ns))
        if self.zenith_delay is not None:
            zenith_delay = Known(*_with_sigma("--zenith-delay", self.zenith_delay, "2.41,0.005"))
            if not 0 < zenith_delay.value_m < 3.5:
                raise InputError("--zenith-delay: give the total in metres, such as 2.41,0.005")
        biases = dict(map(_known_bias, self.isb or ()))
        return Priors(
            position=self._position(),
            clock=clock,
            zenith_delay=zenith_delay,
            inter_system_bias=biases,
        )

    def _position(self) -> "PositionPrior | None":
        from phasecal.ppp.options import PositionPrior

        if self.position is None:
            if self.position_sigma is not None or self.position_for is not None:
                raise InputError("--position-sigma and --position-for need --position")
            return None
        sigmas_m = [_DEFAULT_POSITION_SIGMA_M]
        if self.position_sigma is not None:
            sigmas_m = _numbers(self.position_sigma)
        sound = all(1e-5 <= sigma_m <= 1e6 or sigma_m == math.inf for sigma_m in sigmas_m)
        if not (len(sigmas_m) in (1, 2) and sound and min(sigmas_m) < math.inf):
            raise InputError(
                f"--position-sigma: {self.position_sigma!r} cannot be used; give metres above "
                "zero: 0.05, or 0.02,inf for a horizontal prior, or inf,0.05 for a height"
            )
        lasts_s = math.inf if self.position_for is None else self.position_for
        if not lasts_s >= 0:
            raise InputError(f"--position-for: {lasts_s:g} is no duration; give 0 or more seconds")
        from phasecal.tools.markers import read_marker

        sigma_enu_m = sigmas_m[0], sigmas_m[0], sigmas_m[-1]
        return PositionPrior(read_marker("--position", self.position), sigma_enu_m, lasts_s)


def _known_bias(text: str) -> "tuple[int, Known]":
    from phasecal.gnss.signals import LIGHT_SPEED_MPS, POSITIONING_SYSTEMS, SYSTEM_LETTERS
    from phasecal.ppp.options import Known

    letter, _, numbers = text.upper().partition("=")
    if letter.strip() not in list(SYSTEM_LETTERS[1:POSITIONING_SYSTEMS]):
        raise InputError(f"--isb: {text!r} names none of R, E, C and J; write it as E=-3.2,0.1")
    values_m = (
        value * 1e-9 * LIGHT_SPEED_MPS for value in _with_sigma("--isb", numbers, "-3.2,0.1")
    )
    return SYSTEM_LETTERS.index(letter.strip()), Known(*values_m)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        return []


def _with_sigma(option: str, text: str, example: str) -> list[float]:
    """Read as many numbers as the example has, of which the last is a sigma."""
    values = _numbers(text)
    finite = all(abs(value) < 1e10 for value in values)
    if len(values) != example.count(",") + 1 or not finite or values[-1] < 1e-5:
        raise InputError(
            f"{option}: {text!r} cannot be used; write it as {example}, with a sigma above zero"
        )
    return values
