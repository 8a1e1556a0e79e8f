"""The particle filters of Tian (2016) as published, for comparison: sections 4.3, 5.4 and 6.3.

Point particles are weighed by the RATIO of single-epoch floats, and moved by state noise. One
filter has the IFB rate of both bands, and one for each family of bands has its F-ISBs. Statistics
on the circle do the work of his cluster analysis.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.biascal.bands import FAMILY
from phasecal.biascal.filter.ambiguities import FloatAmbiguities, differences
from phasecal.biascal.filter.posterior import MAX_RATE_M
from phasecal.biascal.filter.terms import BiasTerm
from phasecal.biascal.records.calibration import Bias, wrapped_cycles
from phasecal.estimation.acceptance import MAX_RATIO
from phasecal.estimation.integer_search import decorrelate_combinations
from phasecal.gnss.signals import GPS, centre_wavelength_m, system_of_band

_STATE_NOISE_M, _JOINT_STATE_NOISE_M = 0.001, 0.003  # sections 4.5.1 and 5.5.1; 6.4
_RATE_LIMIT_M, _LIMIT_M, _CROSS_FREQUENCY_LIMIT_M = 0.002, 0.006, 0.02  # sections 4.4 and 6.4
_RESAMPLING_SHARE = 2 / 3  # eq. 3.30
_NODES_PER_PARTICLE = 2000


class _Particles:
    def __init__(self, terms: Sequence[BiasTerm], count: int, random: np.random.Generator) -> None:
        self.terms, self._random = terms, random
        self.is_rate = terms[0].kind == "ifb_rate"
        if self.is_rate:
            half_width, self._noise = MAX_RATE_M, np.array([_STATE_NOISE_M])
            self._limits = np.array([_RATE_LIMIT_M])
        else:
            wavelength_m = np.array([centre_wavelength_m(term.band) for term in terms])
            noise_m = _JOINT_STATE_NOISE_M if terms[1:] else _STATE_NOISE_M
            limits_m = [
                _CROSS_FREQUENCY_LIMIT_M if t.crosses_frequencies else _LIMIT_M for t in terms
            ]
            half_width, self._noise, self._limits = (
                0.5,
                noise_m / wavelength_m,
                limits_m / wavelength_m,
            )
        self.values = random.uniform(-half_width, half_width, (count, len(self._noise)))
        self._weights, self._epochs = np.full(count, 1 / count), 0
        self.passed_after: int | None = None
        self._take_moments()

    def update(self, ratios: Vector) -> None:
        self._weights *= ratios  # eq. 4.6
        self._weights /= self._weights.sum()
        self._epochs, count = self._epochs + 1, len(ratios)
        self._take_moments()
        if self.passed_after is None and (self.sigma < self._limits).all():
            self.passed_after = self._epochs
        if 1 / (self._weights @ self._weights) < _RESAMPLING_SHARE * count:
            strata = (np.arange(count) + self._random.random(count)) / count
            picks = np.minimum(np.searchsorted(self._weights.cumsum(), strata), count - 1)
            self.values, self._weights = self.values[picks], np.full(count, 1 / count)
        self.values = self.values + self._noise * self._random.normal(size=self.values.shape)

    def _take_moments(self) -> None:
        self.mean = self._weights @ self.values
        offsets = self.values - self.mean
        if not self.is_rate:
            self.mean = np.angle(self._weights @ np.exp(1j * math.tau * self.values)) / math.tau
            offsets = self.values - self.mean - np.rint(self.values - self.mean)
        self.sigma = np.sqrt(self._weights @ offsets**2)


class TianFilters:
    def __init__(self, count: int, seed: int) -> None:
        self._count, self._random = count, np.random.default_rng(seed)
        self._filters: dict[tuple[BiasTerm, ...], _Particles] = {}

    def update(
        self, floats: FloatAmbiguities, terms: Sequence[BiasTerm], wanted: Sequence[BiasTerm]
    ) -> None:
        """Weigh the `wanted` biases' particles. The floats have a column for each of `terms`."""
        kinds = {term: -1 if term.kind == "ifb_rate" else FAMILY[term.band] for term in wanted}
        sets = [tuple(t for t in wanted if kinds[t] == kind) for kind in sorted({*kinds.values()})]
        self._filters = {
            each: self._filters.get(each) or _Particles(each, self._count, self._random)
            for each in sets
        }
        trials = np.zeros((self._count, len(terms)))
        for own, particles in self._filters.items():
            columns = [terms.index(term) for term in own]
            bands = [band for term in own for band in (term.band, term.reference)]
            band = floats.design.band[floats.rows]
            chosen = floats.take(
                np.flatnonzero(np.isin(band, bands) | (system_of_band(band) == GPS))
            )
            if chosen.bias_design[:, columns].any():
                trials[:, columns], unknown = particles.values, np.ones(len(terms))
                unknown[columns] = 0.0
                particles.update(_ratios(chosen, trials, np.diag(unknown)))
            trials[:, columns] = particles.mean

    def passed_after(self) -> dict[str, int]:
        """Return, by label, the epochs that each bias took to pass his test of convergence."""
        return {
            term.as_bias().label: particles.passed_after
            for own, particles in self._filters.items()
            for term in own
            if particles.passed_after
        }

    def judged(self, term: BiasTerm, fixed: Bias | None) -> Bias:
        """Return his estimate. It is converged if `fixed`, which fixes have measured, agrees."""
        particles = next((each for own, each in self._filters.items() if term in own), None)
        if particles is None:
            return replace(term.as_bias(), sigma=math.nan, reason="no epoch has shown it")
        k = 0 if particles.is_rate else particles.terms.index(term)
        value, sigma = float(particles.mean[k]), float(particles.sigma[k])
        bias = replace(term.as_bias(), value=value, sigma=sigma)
        if particles.passed_after is None:
            return replace(
                bias, state="searching", reason="Tian's test has not passed; observe longer"
            )
        if (
            fixed is None
            or abs(wrapped_cycles(fixed.value - value)) > term.scale(True).tolerance / 2
        ):
            reason = "Tian's test has passed, but no accepted fix bears the value out"
            return replace(bias, state="unverified", reason=reason)
        epochs = max(particles.passed_after, fixed.epochs_to_converge or 0)
        return replace(bias, state="converged", epochs_to_converge=epochs)


def _ratios(floats: FloatAmbiguities, trials: Matrix, unknown: Matrix) -> Vector:
    """Return each trial's RATIO; one, the least, where the search gave no answer."""
    ratios, (combinations, _) = np.ones(len(trials)), differences(floats.groups(), unknown)
    if len(combinations):
        decorrelation = decorrelate_combinations(floats.covariance, combinations)
        transformed = floats.given(trials) @ decorrelation.transform.T
        found = decorrelation.search(transformed, max_nodes=_NODES_PER_PARTICLE)
        best, second = found.distances[found.complete].T
        ratios[found.complete] = np.minimum(second / np.maximum(best, 1e-12), MAX_RATIO)
    return ratios
