"""A static session adjusted as a whole: float, then fixed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.baseline.arcs import cut_arcs
from phasecal.baseline.code_position import CodePosition, code_position
from phasecal.baseline.double_differences import DoubleDifference, double_differences
from phasecal.baseline.estimators import Method, estimate
from phasecal.baseline.fixing import Fixing, fix_arcs
from phasecal.baseline.phase_fit import PhaseFit, Problem
from phasecal.baseline.session import Session, TooFewObservationsError
from phasecal.biascal.records.calibration import Bias
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.signals import GLONASS, SYSTEM_LETTERS

# `fixed` promises 5 cm across and 10 cm up, which must be two and a half sigmas at least.
_FIXED_SIGMAS_M = (0.02, 0.04)
_HINT_SIGMA_M = 0.01  # of the median of the engine's fixes
_FAR_M = 5000.0  # a usual ionosphere of 1 to 2 mm/km then exceeds the noise
_LARGEST_RMS_CYCLES = 0.15  # phases with no relation to their integers give 0.29
# Of the phases, by weight. Wrong integers leave the other arcs unfixable: in 300 windows of real
# data, right fixes held 0.76 to 1, and one that was wrong 0.6.
_LEAST_FIXED_SHARE = 0.75


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Adjustment:
    """The rover's antenna. Without a fix, all figures are those of the float solution."""

    xyz_m: Vector
    covariance_m2: Matrix
    float_xyz_m: Vector
    why_float: str  # empty when fixed
    ratio: float
    ambiguities: int
    fixed_ambiguities: int
    system_weights: Mapping[str, float]  # by system letter, relative to the first
    pairs: Sequence[DoubleDifference]
    start_ns: int
    end_ns: int
    epochs: int
    fit: PhaseFit

    @property
    def fixed(self) -> bool:
        return not self.why_float

    @property
    def biases(self) -> tuple[Bias, ...]:
        return self.fit.problem.phases.biases.used

    @property
    def sigma_enu_m(self) -> Vector:
        return _sigma_enu_m(self.xyz_m, self.covariance_m2)


def adjust(
    session: Session, biases: Sequence[Bias], method: Method, hint_xyz_m: Vector | None = None
) -> Adjustment:
    """`hint_xyz_m` is where the engine fixed the antenna. It may suggest integers, and no more."""
    try:
        return _adjust(session, biases, method, hint_xyz_m)
    except np.linalg.LinAlgError:
        raise TooFewObservationsError(
            "the satellites in view do not determine the baseline"
        ) from None


def _adjust(
    session: Session, biases: Sequence[Bias], method: Method, hint_xyz_m: Vector | None
) -> Adjustment:
    phases = cut_arcs(session, biases)
    code = code_position(session, weigh_systems=method.estimator != "ls")
    is_pivot = phases.pivot == np.arange(len(phases.pivot))
    problem = Problem(phases, code, np.where(is_pivot, 0.0, np.nan))
    plain, fit = estimate(problem, method, is_float=True)
    float_xyz_m = session.xyz_m + fit.offset_m
    fixing = fix_arcs(fit)
    if hint_xyz_m is not None and _why_integers_fail(problem, fixing):
        # Under trees, phases that drift can put a float solution decimetres off.
        hint = CodePosition(hint_xyz_m - session.xyz_m, _HINT_SIGMA_M**2 * np.eye(3))
        fixing = fix_arcs(estimate(replace(problem, code=hint), Method(estimator="vce"), True)[1])
    why_float = _why_integers_fail(problem, fixing)
    if not why_float:
        fixed = replace(problem, fixed_cycles=fixing.fixed_cycles)
        fixed_plain, fixed_fit = estimate(fixed, method, is_float=False)
        why_float = _why_solution_fails(fixed_fit, session.xyz_m)
        if not why_float:
            plain, fit = fixed_plain, fixed_fit
    return Adjustment(
        xyz_m=session.xyz_m + fit.offset_m,
        covariance_m2=fit.position_covariance_m2(),
        float_xyz_m=float_xyz_m,
        why_float=why_float and why_float + _about_the_distance(session),
        ratio=fixing.ratio,
        ambiguities=len(problem.float_arcs),
        fixed_ambiguities=0 if why_float else fixing.count,
        system_weights=_system_weights(fit),
        pairs=double_differences(plain, fit, session.time_ns),
        start_ns=int(session.time_ns[0]),
        end_ns=int(session.time_ns[-1]),
        epochs=len(session.time_ns),
        fit=fit,
    )


def _why_integers_fail(problem: Problem, fixing: Fixing) -> str:
    if not fixing.count:
        return "no set of integers stands out; observe for longer, or use more signals"
    phases = problem.phases
    # GLONASS may be unfixable for its calibration alone, so it counts only where it is alone.
    others = phases.rows.system != GLONASS
    weight = (others if others.any() else phases.biases.integer) / phases.rows.phase_variance_m2
    share = np.average(np.isfinite(fixing.fixed_cycles[phases.arc]), weights=weight)
    if share < _LEAST_FIXED_SHARE:
        return f"only {share:.0%} of the phases could be fixed; observe for longer"
    return ""


def _why_solution_fails(fit: PhaseFit, xyz_m: Vector) -> str:
    rows = fit.problem.phases.rows
    cycles = fit.error_m / rows.wavelength_m
    rms_cycles = np.sqrt(np.average(cycles**2, weights=1 / rows.phase_variance_m2))
    if rms_cycles > _LARGEST_RMS_CYCLES:
        return f"the fixed phases misfit by {rms_cycles:.2f} cycle; an antenna may have moved"
    east, north, up = _sigma_enu_m(xyz_m, fit.position_covariance_m2())
    if np.hypot(east, north) > _FIXED_SIGMAS_M[0] or up > _FIXED_SIGMAS_M[1]:
        return "even fixed, the position would not be good to centimetres"
    return ""


def _about_the_distance(session: Session) -> str:
    if session.length_m < _FAR_M:
        return ""
    return (
        f". The base is {session.length_m / 1000:.1f} km away, where the ionosphere matters: "
        "that takes two bands and a longer session, or a nearer base"
    )


def _sigma_enu_m(xyz_m: Vector, covariance_m2: Matrix) -> Vector:
    axes = enu_axes(xyz_m)
    return np.sqrt(np.diag(axes @ covariance_m2 @ axes.T))


def _system_weights(fit: PhaseFit) -> dict[str, float]:
    systems, factors = np.unique(fit.problem.phases.rows.system), fit.weighting.system_factors
    return {SYSTEM_LETTERS[s]: float(factors[systems[0]] / factors[s]) for s in systems}
