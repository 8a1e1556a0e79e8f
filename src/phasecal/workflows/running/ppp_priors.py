"""What a `ppp` job knows beforehand, read and checked."""

import math

from phasecal.errors import InputError
from phasecal.gnss.signals import LIGHT_SPEED_MPS, POSITIONING_SYSTEMS, SYSTEM_LETTERS
from phasecal.ppp.options import ClockPrior, Known, PositionPrior, PppPriors
from phasecal.workflows.jobs.declaring import Numbers, as_typed, listed
from phasecal.workflows.jobs.ppp import PppJob
from phasecal.workflows.running.markers import read_marker

_DEFAULT_POSITION_SIGMA_M = 0.05


def priors_of(job: PppJob) -> PppPriors:
    clock = zenith_delay = None
    if job.clock is not None:
        values_ns = _with_sigma("--clock", job.clock, "120.5,0.001,0.3")
        clock = ClockPrior(*(value * 1e-9 * LIGHT_SPEED_MPS for value in values_ns))
    if job.zenith_delay is not None:
        zenith_delay = Known(*_with_sigma("--zenith-delay", job.zenith_delay, "2.41,0.005"))
        if not 0 < zenith_delay.value_m < 3.5:
            raise InputError("--zenith-delay: give the total in metres, such as 2.41,0.005")
    biases = dict(map(_known_bias, listed(job.isb)))
    return PppPriors(
        position=_position(job),
        clock=clock,
        zenith_delay=zenith_delay,
        inter_system_bias=biases,
    )


def _position(job: PppJob) -> PositionPrior | None:
    if job.position is None:
        if job.position_sigma is not None or job.position_for is not None:
            raise InputError("--position-sigma and --position-for need --position")
        return None
    sigmas_m = [_DEFAULT_POSITION_SIGMA_M]
    if job.position_sigma is not None:
        sigmas_m = _numbers(job.position_sigma)
    sound = all(1e-5 <= sigma_m <= 1e6 or sigma_m == math.inf for sigma_m in sigmas_m)
    if not (len(sigmas_m) in (1, 2) and sound and min(sigmas_m) < math.inf):
        raise InputError(
            f"--position-sigma: {job.position_sigma!r} cannot be used; give metres above "
            "zero: 0.05, or 0.02,inf for a horizontal prior, or inf,0.05 for a height"
        )
    lasts_s = math.inf if job.position_for is None else job.position_for
    if not lasts_s >= 0:
        raise InputError(f"--position-for: {lasts_s:g} is no duration; give 0 or more seconds")
    sigma_enu_m = sigmas_m[0], sigmas_m[0], sigmas_m[-1]
    return PositionPrior(read_marker("--position", job.position), sigma_enu_m, lasts_s)


def _known_bias(text: str) -> tuple[int, Known]:
    letter, _, numbers = text.upper().partition("=")
    if letter.strip() not in list(SYSTEM_LETTERS[1:POSITIONING_SYSTEMS]):
        raise InputError(f"--isb: {text!r} names none of R, E, C and J; write it as E=-3.2,0.1")
    values_m = (
        value * 1e-9 * LIGHT_SPEED_MPS for value in _with_sigma("--isb", numbers, "-3.2,0.1")
    )
    return SYSTEM_LETTERS.index(letter.strip()), Known(*values_m)


def _numbers(text: Numbers) -> list[float]:
    try:
        return [float(word) for word in as_typed(text).replace(",", " ").split()]
    except ValueError:
        return []


def _with_sigma(option: str, text: Numbers, example: str) -> list[float]:
    """Read as many numbers as the example has, of which the last is a sigma."""
    values = _numbers(text)
    finite = all(abs(value) < 1e10 for value in values)
    if len(values) != example.count(",") + 1 or not finite or values[-1] < 1e-5:
        raise InputError(
            f"{option}: {text!r} cannot be used; write it as {example}, with a sigma above zero"
        )
    return values
