"""Each epoch's estimate from the whole run, the later data included."""

import copy
from collections.abc import Iterator

from phasecal.estimation.backward_smoothing import smooth_back
from phasecal.ppp.estimator import JOINT, EpochEstimate, PppEstimator
from phasecal.ppp.model import ModelledEpoch
from phasecal.ppp.options import Known
from phasecal.ppp.parameters import Snapshot

_BLOCK_EPOCHS = 200


class Smoother:
    """Passes epochs on to an estimator, and afterwards goes back over them.

    A day's covariances would fill the memory. So only a copy of the estimator is kept for each
    block of epochs, and the block is filtered again when its turn comes.
    """

    def __init__(self, estimator: PppEstimator) -> None:
        self._estimator = estimator
        self._blocks: list[tuple[PppEstimator, list[tuple[ModelledEpoch, Known | None]]]] = []

    def step(self, epoch: ModelledEpoch, zenith_delay: Known | None) -> EpochEstimate:
        if not self._blocks or len(self._blocks[-1][1]) == _BLOCK_EPOCHS:
            self._blocks.append((copy.deepcopy(self._estimator), []))
        self._blocks[-1][1].append((epoch, zenith_delay))
        return self._estimator.step(epoch, zenith_delay)

    def estimates(self) -> dict[int, EpochEstimate]:
        """Return the smoothed estimates by their time."""
        estimates: dict[int, EpochEstimate] = {}
        later: Snapshot | None = None
        for time_ns, forward, snapshots in self._backwards():
            if later is None:
                later = snapshots[self._estimator.filters[JOINT].state.parameters.branch]
            else:
                # Where the position check took its free copy, this follows the copy's past.
                own = snapshots[later.parent]
                smoothed = smooth_back(own.estimate, later.transition, later.estimate)
                later = own._replace(estimate=smoothed)
            estimates[time_ns] = EpochEstimate.of(later.estimate, forward.reference, forward.fit)
        return estimates

    def _backwards(self) -> Iterator[tuple[int, EpochEstimate, dict[int, Snapshot]]]:
        while self._blocks:
            estimator, inputs = self._blocks.pop()
            yield from reversed([
                (epoch.time_ns, estimator.step(epoch, delay), estimator.filters[JOINT].snapshots)
                for epoch, delay in inputs
            ])  # fmt: skip
