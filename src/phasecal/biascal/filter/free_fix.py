"""Measuring biases with a fix that assumes nothing about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal.filter.ambiguities import NO_CLUSTER, FloatAmbiguities, RowFix, RowFixer
from phasecal.biascal.filter.bias_model import clusters, design_matrix, hold
from phasecal.biascal.filter.priors import HINT_DOUBT, Belief
from phasecal.biascal.filter.tracker import MAX_RATE_M, BiasTracker, Measurement

_FULL_FIX_SHARE = 0.75
_BAND_RATE_SIGMA_M = 0.001  # between the rates of L1 and L2, which share their cause
_BAND_RATE_DOUBT = 0.005
_FEW_RIVALS = 0.7  # a failure rate below this means a handful of candidates
_MAX_RATE_SIGMA_M = 0.006
_MAX_ISB_SIGMA = 0.15  # beyond this a mean of angles means little


@dataclass(slots=True, eq=False)
class FreeFix:
    """What one epoch says about the pending biases."""

    ambiguities: FloatAmbiguities  # given every fix that was accepted
    without_rates: FloatAmbiguities  # given only the fix of what no pending bias touches
    anchored: bool  # whether that fix succeeded, which pins the position and parts the biases
    measured: dict[BiasTracker, Measurement] = field(default_factory=dict)
    contested: set[BiasTracker] = field(default_factory=set)  # rates with a few rival values
    links: dict[BiasTracker, Measurement] = field(default_factory=dict)  # however rough
    variance_factor: float | None = None  # None until a fix is accepted


def free_fix(
    fixer: RowFixer,
    raw: FloatAmbiguities,
    known: Sequence[BiasTracker],
    pending: Sequence[BiasTracker],
) -> FreeFix:
    model = hold(raw, known)
    clean = fixer.fix(model.ambiguities, model.cluster)
    rates = [tracker for tracker in pending if tracker.is_rate]
    if clean is not None and _is_full(clean, model.cluster):
        anchored = _given(model.ambiguities, clean)
        result = FreeFix(anchored, anchored, True, variance_factor=clean.variance_factor)
        for rate in rates:
            _fix_rates(fixer, result, [rate], known)
        if len(rates) > 1 and not result.measured:
            _fix_rates(fixer, result, rates, known)
    else:
        result = FreeFix(model.ambiguities, model.ambiguities, False)
        if rates:
            _fix_rates(fixer, result, rates, known)
        if not result.measured and _have_parted(rates):
            _fix_rates(fixer, result, rates, known, tied=False)
    if result.variance_factor is not None:
        integer_rows = clusters(result.ambiguities, [*known, *result.measured]) != NO_CLUSTER
        for link in (tracker for tracker in pending if not tracker.is_rate):
            _measure_link(result, link, np.flatnonzero(integer_rows), result.variance_factor)
    return result


def band_clusters(ambiguities: FloatAmbiguities, trackers: Sequence[BiasTracker]) -> Integers:
    """Return clusters that hold only these trackers' bands, each on its own."""
    wanted = np.logical_or.reduce([ambiguities.band == tracker.band for tracker in trackers])
    return np.where(wanted & ambiguities.fixable, ambiguities.band, NO_CLUSTER)


def difference_count(cluster: Integers) -> int:
    labels = cluster[cluster != NO_CLUSTER].tolist()
    return len(labels) - len(set(labels))


def _have_parted(rates: Sequence[BiasTracker]) -> bool:
    """Tell whether the particles have settled on unlike rates for the two bands, which is rare."""
    means, sigmas = [rate.cloud.mean for rate in rates], [rate.cloud.sigma for rate in rates]
    return len(rates) > 1 and max(means) - min(means) > 4 * (_BAND_RATE_SIGMA_M + max(sigmas))


def _is_full(fix: RowFix, cluster: Integers) -> bool:
    wanted = max(_FULL_FIX_SHARE * difference_count(cluster), 3)
    return fix.accepted and len(fix.integers) >= wanted


def _given(ambiguities: FloatAmbiguities, fix: RowFix) -> FloatAmbiguities:
    if not fix.excluded:
        return ambiguities.given(fix)
    fixable = ambiguities.fixable.copy()
    fixable[list(fix.excluded)] = False
    return replace(ambiguities.given(fix), fixable=fixable)


def _fix_rates(
    fixer: RowFixer,
    result: FreeFix,
    rates: Sequence[BiasTracker],
    known: Sequence[BiasTracker],
    tied: bool = True,
) -> None:
    """Fix with the rates free over their whole range, so that acceptance weighs every rival."""
    start = result.ambiguities
    cluster = band_clusters(start, rates) if result.anchored else clusters(start, [*known, *rates])
    design = design_matrix(start, rates)
    own_m2 = _BAND_RATE_SIGMA_M**2 / 2 if tied else MAX_RATE_M**2 / 2
    wide = MAX_RATE_M**2 - own_m2 + own_m2 * np.eye(len(rates))
    freed = start.corrected(design, np.zeros(len(rates)), wide)
    beliefs = sibling_beliefs(rates[0], known, result)
    if not beliefs and rates[0].belief:
        # However trusted, an earlier value may speed the search but not shut out its rivals.
        beliefs = [replace(rates[0].belief, doubt=HINT_DOUBT)]

    def estimate(whitening: Matrix, misfits: Matrix) -> tuple[Matrix, Vector]:
        gain = wide @ (whitening @ design).T
        return misfits @ gain.T, np.maximum((wide - gain @ gain.T).diagonal(), 1e-12)

    def log_prior(whitening: Matrix, misfits: Matrix) -> Vector:
        values, variances = estimate(whitening, misfits)
        odds = rate_density(values[:, 0], variances[0], beliefs)
        odds /= _normal_density(values[:, 0], MAX_RATE_M**2) + 1e-9
        return np.log(
            odds if tied else odds * 2 * MAX_RATE_M * rate_density(values[:, 1], variances[1], ())
        )

    fix = fixer.fix(freed, cluster, prior=log_prior)
    if fix is None:
        return
    values, variances = estimate(fix.whitening, fix.integers.misfit)
    accepted = fix.accepted if result.anchored else _is_full(fix, cluster)
    # A partial fix can be certain and still leave the rate open.
    if not accepted or variances.max() > _MAX_RATE_SIGMA_M**2:
        if fix.integers.fits and fix.integers.failure_rate < _FEW_RIVALS:
            result.contested.update(rates)
        return
    result.ambiguities = _given(freed, fix)
    result.variance_factor = max(result.variance_factor or 1.0, fix.variance_factor)
    for rate, value, variance in zip(rates, values.tolist(), variances.tolist(), strict=True):
        result.measured[rate] = Measurement(value, variance * result.variance_factor)


def _measure_link(result: FreeFix, link: BiasTracker, usable: Integers, factor: float) -> None:
    """Read an F-ISB off the two rows, of band and reference, whose difference is best known."""
    band, covariance = result.ambiguities.band[usable], result.ambiguities.covariance
    rows, others = usable[band == link.band], usable[band == link.reference]
    if not (len(rows) and len(others)):
        return
    own = covariance.diagonal()
    variances = own[rows, None] + own[others] - 2 * covariance[rows[:, None], others]
    row, other = divmod(int(variances.argmin()), len(others))
    cycles = result.ambiguities.cycles[rows[row]] - result.ambiguities.cycles[others[other]]
    variance = max(float(variances[row, other]), 1e-8)
    result.links[link] = Measurement(float(cycles), variance * factor)
    if variance < _MAX_ISB_SIGMA**2:
        result.measured[link] = result.links[link]


def sibling_beliefs(
    rate: BiasTracker, known: Sequence[BiasTracker], found: FreeFix
) -> list[Belief]:
    """Return what the other GLONASS band says. It parts rates that are a wavelength apart."""
    values = [tracker.value for tracker in known if tracker.is_rate]
    values += [m.value for t, m in found.measured.items() if t.is_rate and t is not rate]
    return [Belief(value, 2 * _BAND_RATE_SIGMA_M, _BAND_RATE_DOUBT) for value in values]


def rate_density(values: Vector, variance: float, beliefs: Sequence[Belief]) -> Vector:
    """Return the prior of rates measured with this variance: even, with peaks at the beliefs."""
    beyond = np.maximum(np.abs(values) - MAX_RATE_M, 0.0)
    density = np.exp(beyond * beyond * (-0.5 / (variance + 0.001**2))) * (0.5 / MAX_RATE_M)
    for belief in beliefs:
        peak = _normal_density(values - belief.value, variance + belief.sigma**2)
        density = belief.doubt * density + (1 - belief.doubt) * peak
    floored: Vector = density + 1e-30
    return floored


def _normal_density(offsets: Vector, variance: float) -> Vector:
    return np.exp(offsets * offsets * (-0.5 / variance) - 0.5 * math.log(math.tau * variance))
