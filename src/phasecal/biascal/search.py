"""One epoch of the search for the biases that are not settled.

The particles say where a bias probably lies. But successive epochs share their errors, and a cloud
can shrink onto a wrong value. So each bias is also measured by a fix that assumes nothing about it,
whose acceptance weighs every rival value. It converges when the two agree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal import particles
from phasecal.biascal.ambiguities import NO_CLUSTER, FloatAmbiguities, RowFix, RowFixer
from phasecal.biascal.bias_model import clusters, design_matrix, hold
from phasecal.biascal.likelihoods import Likelihood, particle_log_likelihoods
from phasecal.biascal.priors import Belief
from phasecal.biascal.tracker import MAX_RATE_M, BiasTracker

_MAX_FAILURE_RATE = 2e-4  # a wrong bias outlives the epoch that produced it
_MAX_JOINT_AMBIGUITIES = 30  # beyond this a wrong bias makes each particle's search explode
_FULL_FIX_SHARE = 0.75
_BAND_RATE_SIGMA_M = 0.002  # between the rates of L1 and L2, which share their cause
_BAND_RATE_DOUBT = 0.005


@dataclass(frozen=True, slots=True, eq=False)
class BiasSearch:
    fixer: RowFixer
    likelihood: Likelihood
    random: np.random.Generator

    def run(
        self,
        raw: FloatAmbiguities,
        known: Sequence[BiasTracker],
        pending: Sequence[BiasTracker],
        time_ns: int,
    ) -> None:
        model = hold(raw, known)
        clean = self.fixer.fix(model.ambiguities, model.cluster, max_failure_rate=_MAX_FAILURE_RATE)
        ambiguities = _after(model.ambiguities, clean)
        rates = [tracker for tracker in pending if tracker.is_rate]
        links = [tracker for tracker in pending if not tracker.is_rate]
        anchored = clean is not None and clean.accepted and _is_full(clean, model.cluster)
        measured: dict[BiasTracker, tuple[float, float]] = {}
        inflation = clean.variance_factor if clean and clean.accepted else 1.0
        # With the position anchored each band stands alone; otherwise all must be fixed together.
        groups = [[rate] for rate in rates] if anchored else []
        before = ambiguities if anchored else model.ambiguities
        for group in [*groups, rates] if len(rates) > anchored else groups:
            if any(rate in measured for rate in group):
                continue
            start = ambiguities if anchored else before
            cluster = _rows_of(start, group) if anchored else clusters(start, [*known, *group])
            sibling = _sibling_belief(known, measured)
            freed, fix, found = self._free_fix(start, cluster, group, sibling)
            if fix is not None and fix.accepted:
                ambiguities, inflation = _after(freed, fix), max(inflation, fix.variance_factor)
                measured |= found
        fixed_rates = [*known, *measured]
        links = [
            link
            for link in links
            if clusters(raw, fixed_rates)[raw.band == link.band].max() != NO_CLUSTER
        ]
        pairs = {link: pair for link in links if (pair := _best_pair(ambiguities, link))}
        for link, (row, reference_row, variance) in pairs.items():
            if variance < (3 * link.scale.max_sigma) ** 2:
                cycles = ambiguities.cycles[row] - ambiguities.cycles[reference_row]
                measured[link] = float(cycles), variance * inflation
        for tracker, (value, variance) in measured.items():
            tracker.hear(value, variance, time_ns)
        if anchored:
            for rate in rates:
                self._update([rate], before, _rows_of(before, [rate]))
        else:
            joint = [tracker for tracker in pending if tracker.is_rate or tracker not in measured]
            self._update(joint, before, clusters(before, [*known, *joint]))
        for link, (row, reference_row, _) in pairs.items():
            if anchored or link in measured:
                cluster = np.full(len(raw.band), NO_CLUSTER)
                cluster[[row, reference_row]] = 0
                self._update([link], ambiguities, cluster)
        for tracker, (value, variance) in measured.items():
            tracker.try_to_converge(value, variance, time_ns)

    def _free_fix(
        self,
        ambiguities: FloatAmbiguities,
        cluster: Integers,
        rates: Sequence[BiasTracker],
        sibling: Belief | None,
    ) -> tuple[FloatAmbiguities, RowFix | None, dict[BiasTracker, tuple[float, float]]]:
        """Fix with the rates free over their whole range, and measure them."""
        design = design_matrix(ambiguities, rates)
        wide = MAX_RATE_M**2 + _BAND_RATE_SIGMA_M**2 / 2 * np.eye(len(rates))
        freed = ambiguities.corrected(design, np.zeros(len(rates)), wide)

        def estimate(whitening: Matrix, misfits: Matrix) -> tuple[Matrix, Vector]:
            gain = wide @ (whitening @ design).T
            return misfits @ gain.T, np.diag(wide) - (gain * gain).sum(axis=1)

        def log_prior(whitening: Matrix, misfits: Matrix) -> Vector:
            values, variances = estimate(whitening, misfits)
            beliefs = sibling, rates[0].belief
            return _log_rate_prior(values[:, 0], max(variances[0], 1e-12), beliefs)

        fix = self.fixer.fix(freed, cluster, max_failure_rate=_MAX_FAILURE_RATE, prior=log_prior)
        if fix is None:
            return freed, None, {}
        for rate in rates:
            if rate.state in ("searching", "ambiguous"):
                near = fix.integers.fits and not fix.accepted and fix.integers.failure_rate < 0.7
                rate.state = "ambiguous" if near else "searching"
        values, variances = estimate(fix.whitening, fix.integers.misfit)
        variances = variances * fix.variance_factor
        found = {rate: (float(values[k]), float(variances[k])) for k, rate in enumerate(rates)}
        return freed, fix, found

    def _update(
        self, trackers: Sequence[BiasTracker], ambiguities: FloatAmbiguities, cluster: Integers
    ) -> None:
        """Weigh the particles of these biases by the integer fit of the clusters."""
        if not trackers or _difference_count(cluster) > _MAX_JOINT_AMBIGUITIES:
            return
        design, clouds = design_matrix(ambiguities, trackers), [each.cloud for each in trackers]
        if self.likelihood == "distance":
            # A particle stands for the gap around it, or a sharp peak would fall between two.
            spacing = max(len(cloud.values) for cloud in clouds) ** (-1 / len(clouds))
            gaps = np.diag([(spacing * cloud.sigma) ** 2 for cloud in clouds])
            ambiguities = ambiguities.corrected(design, np.zeros(len(clouds)), gaps)
        layout = self.fixer.decorrelated(ambiguities, cluster)
        if layout is None:
            return
        differences, decorrelation = layout
        floats, per_unit = differences @ ambiguities.cycles, differences @ design
        floats -= np.rint(floats)
        limits = np.array([1.05 * cloud.half_width for cloud in clouds])

        def weigh(values: Matrix) -> Vector:
            shifted = floats - values @ per_unit.T
            log_weights = particle_log_likelihoods(shifted, decorrelation, self.likelihood)
            return np.where((np.abs(values) <= limits).all(axis=1), log_weights, -np.inf)

        particles.update(clouds, weigh, self.random)


def _after(ambiguities: FloatAmbiguities, fix: RowFix | None) -> FloatAmbiguities:
    if fix is None or not fix.accepted:
        return ambiguities
    fixable = ambiguities.fixable.copy()
    fixable[list(fix.excluded)] = False
    return replace(ambiguities.given(fix), fixable=fixable)


def _difference_count(cluster: Integers) -> int:
    labels = cluster[cluster != NO_CLUSTER].tolist()
    return len(labels) - len(set(labels))


def _is_full(fix: RowFix, cluster: Integers) -> bool:
    return len(fix.integers) >= max(_FULL_FIX_SHARE * _difference_count(cluster), 3)


def _rows_of(ambiguities: FloatAmbiguities, trackers: Sequence[BiasTracker]) -> Integers:
    """Return clusters that hold only these trackers' bands, each on its own."""
    wanted = np.any([ambiguities.band == tracker.band for tracker in trackers], axis=0)
    return np.where(wanted & ambiguities.fixable, ambiguities.band, NO_CLUSTER)


def _best_pair(ambiguities: FloatAmbiguities, link: BiasTracker) -> tuple[int, int, float] | None:
    """Return the rows of band and reference whose difference is best known, and its variance."""
    rows = np.flatnonzero(ambiguities.fixable & (ambiguities.band == link.band))
    others = np.flatnonzero(ambiguities.fixable & (ambiguities.band == link.reference))
    if not (len(rows) and len(others)):
        return None
    covariance, own = ambiguities.covariance, np.diag(ambiguities.covariance)
    variances = own[rows, None] + own[others] - 2 * covariance[rows[:, None], others]
    row, other = divmod(int(np.argmin(variances)), len(others))
    return int(rows[row]), int(others[other]), max(float(variances[row, other]), 1e-8)


def _sibling_belief(
    known: Sequence[BiasTracker], measured: dict[BiasTracker, tuple[float, float]]
) -> Belief | None:
    """Return what the other GLONASS band's rate suggests."""
    values = [each.value for each in known if each.is_rate] + [v for v, _ in measured.values()]
    return Belief(values[0], _BAND_RATE_SIGMA_M, _BAND_RATE_DOUBT) if values else None


def _log_rate_prior(values: Vector, variance: float, beliefs: Sequence[Belief | None]) -> Vector:
    """Turn the wide normal prior of the search into an even one with peaks at the beliefs."""
    beyond = np.maximum(np.abs(values) - MAX_RATE_M, 0.0)
    density = np.exp(-0.5 * beyond**2 / (variance + 0.001**2)) / (2 * MAX_RATE_M)
    for belief in filter(None, beliefs):
        peak = _normal_density(values - belief.value, variance + belief.sigma**2)
        density = belief.doubt * density + (1 - belief.doubt) * peak
    return np.log(np.maximum(density, 1e-30)) - np.log(
        _normal_density(values, MAX_RATE_M**2) + 1e-9
    )


def _normal_density(offsets: Vector, variance: float) -> Vector:
    return np.exp(-0.5 * offsets**2 / variance) / math.sqrt(math.tau * variance)
