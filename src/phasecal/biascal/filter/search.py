"""One epoch of the search for the biases that are not settled.

The particles say where a bias probably lies. But successive epochs share their errors, and a cloud
can shrink onto a wrong value. So each bias is also measured by a fix that assumes nothing about it,
whose acceptance weighs every rival value. It converges when the two agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal.filter import particles
from phasecal.biascal.filter.ambiguities import FloatAmbiguities, RowFixer, difference_matrix
from phasecal.biascal.filter.bias_model import clusters, design_matrix
from phasecal.biascal.filter.free_fix import (
    FreeFix,
    band_clusters,
    difference_count,
    free_fix,
    rate_density,
    sibling_beliefs,
)
from phasecal.biascal.filter.likelihoods import (
    Likelihood,
    particle_log_likelihoods,
    rounding_log_likelihoods,
)
from phasecal.biascal.filter.priors import Belief
from phasecal.biascal.filter.tracker import BiasTracker
from phasecal.estimation.integer_search import decorrelate

_MAX_JOINT_AMBIGUITIES = 30  # beyond this a wrong bias makes each particle's search explode


@dataclass(frozen=True, slots=True, eq=False)
class BiasSearch:
    fixer: RowFixer
    likelihood: Likelihood
    random: np.random.Generator

    def run(
        self,
        ambiguities: FloatAmbiguities,
        known: Sequence[BiasTracker],
        pending: Sequence[BiasTracker],
        time_ns: int,
    ) -> None:
        found = free_fix(self.fixer, ambiguities, known, pending)
        memory_s = ambiguities.error_memory_s()
        for tracker in pending:
            if tracker in found.measured:
                tracker.hear(found.measured[tracker], time_ns, memory_s)
            else:
                tracker.hear_nothing(contested=tracker in found.contested)
        self._update_clouds(found, known, pending)
        for tracker in found.measured:
            tracker.try_to_converge(time_ns)

    def _update_clouds(
        self, found: FreeFix, known: Sequence[BiasTracker], pending: Sequence[BiasTracker]
    ) -> None:
        """With the position anchored each bias has its own filter; otherwise they share one."""
        start = found.without_rates
        if found.anchored:
            for rate in (tracker for tracker in pending if tracker.is_rate):
                self._update(
                    [rate], start, band_clusters(start, [rate]), sibling_beliefs(rate, known, found)
                )
        else:
            joint = [tracker for tracker in pending if tracker not in found.links]
            self._update(joint, start, clusters(start, [*known, *joint]))
        for link, (cycles, variance) in found.links.items():
            self._update_link(link.cloud, cycles, variance)

    def _update_link(self, cloud: particles.Cloud, cycles: float, variance: float) -> None:
        """Given the other fixes an F-ISB has one ambiguity, whose search is a rounding."""
        if self.likelihood == "distance":
            variance += (cloud.sigma / len(cloud.values)) ** 2

        def weigh(values: Matrix) -> Vector:
            offsets = np.abs(cloud.offsets(values[:, 0], cycles))
            return rounding_log_likelihoods(offsets, variance, self.likelihood)

        particles.update([cloud], weigh, self.random)

    def _update(
        self,
        trackers: Sequence[BiasTracker],
        ambiguities: FloatAmbiguities,
        cluster: Integers,
        beliefs: Sequence[Belief] = (),
    ) -> None:
        """Weigh the particles of these biases by the integer fit of the clusters."""
        if not trackers or difference_count(cluster) > _MAX_JOINT_AMBIGUITIES:
            return
        layout = difference_matrix(cluster)
        if not len(layout):
            return
        clouds = [tracker.cloud for tracker in trackers]
        per_unit = layout @ design_matrix(ambiguities, trackers)
        floats, covariance = layout @ ambiguities.cycles, layout @ ambiguities.covariance @ layout.T
        if self.likelihood == "distance":
            # A particle stands for the gap around it, or a sharp peak would fall between two.
            spacing = max(len(cloud.values) for cloud in clouds) ** (-1 / len(clouds))
            gaps = per_unit * [spacing * cloud.sigma for cloud in clouds]
            covariance += gaps @ gaps.T
        decorrelation = decorrelate(covariance)
        rates = [k for k, tracker in enumerate(trackers) if tracker.is_rate]

        def weigh(values: Matrix) -> Vector:
            shifted = floats - values @ per_unit.T
            log_weights = particle_log_likelihoods(shifted, decorrelation, self.likelihood)
            return sum(
                (np.log(rate_density(values[:, k], 0.0, beliefs)) for k in rates), log_weights
            )

        particles.update(clouds, weigh, self.random)
