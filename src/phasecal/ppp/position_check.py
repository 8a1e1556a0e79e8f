"""A check of a static position that no continuing phase can confirm.

After a gap, from a saved state or from a prior, new ambiguities would absorb a wrong position and
the filter would never know. So a copy with a free position runs beside it until they agree.
"""

import numpy as np

from phasecal.arrays import Vector
from phasecal.ppp.filter import Filter, FilterState, Fit
from phasecal.ppp.model import ModelledEpoch
from phasecal.ppp.options import Known, PppOptions
from phasecal.ppp.parameters import POSITION

_FEWEST_CONTINUING_ARCS = 4  # with fewer, the phases cannot show a change of position
_DISAGREEMENT_SIGMAS = 6.0  # twice the usual three, as a converging filter flatters itself
_SETTLED_M = 0.02  # on each axis: what a converged static position is good to


class CheckedFilter(Filter):
    def __init__(self, options: PppOptions, start_ns: int, state: FilterState) -> None:
        super().__init__(options, start_ns, state)
        self._free: Filter | None = None

    def step(
        self, epoch: ModelledEpoch, zenith_delay: Known | None, system_factors: Vector | None = None
    ) -> Fit:
        if self._free is None and self._needs_check(epoch):
            self._free = self.with_free_position(epoch.time_ns)
        fit = super().step(epoch, zenith_delay, system_factors)
        if self._free is None:
            return fit
        free_fit = self._free.step(epoch, zenith_delay, system_factors)
        self.snapshots |= self._free.snapshots
        carried, free = self.state.parameters, self._free.state.parameters
        apart_m = (free.values - carried.values)[POSITION]
        free_m2 = free.covariance[POSITION, POSITION]
        spread_m2 = free_m2 + _SETTLED_M**2 * np.eye(3)
        if apart_m @ np.linalg.solve(spread_m2, apart_m) > _DISAGREEMENT_SIGMAS**2:
            self.state.parameters, self.state.components = free, self._free.state.components
            self._free = None
            return free_fit._replace(moved=True)
        if fit.moved or free_m2.trace() < 3 * _SETTLED_M**2:
            self._free = None
        return fit

    def _needs_check(self, epoch: ModelledEpoch) -> bool:
        if self._options.mode != "static" or not self._options.robust:
            return False
        if self.state.time_ns is None:
            return self._options.priors.position is not None
        known = {arc.number for arc in self.state.parameters.arcs}
        continuing = known.intersection(epoch.ranges.arc.tolist())
        return len(continuing) < min(_FEWEST_CONTINUING_ARCS, len(epoch.ranges.arc))
