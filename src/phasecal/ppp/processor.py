"""Precise point positioning of one receiver: records in, solutions out."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from phasecal.arrays import Vector
from phasecal.errors import InputError, NoResultError
from phasecal.formats.products import Products
from phasecal.formats.products.lines import same_station
from phasecal.gnss.diagnosis.account import Fate, ObservationAccount
from phasecal.gnss.diagnosis.advice import main_losses, remediable_losses
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.point_fix import horizontal_dilution
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.signals import SATELLITE_COUNT, satellite_name
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS, to_iso
from phasecal.ppp.arcs import Arcs
from phasecal.ppp.estimator import JOINT, EpochEstimate, PppEstimator
from phasecal.ppp.filter import FilterState
from phasecal.ppp.model import ModelledEpoch, RangeModel
from phasecal.ppp.options import Known, PppOptions
from phasecal.ppp.parameters import POSITION, WET
from phasecal.ppp.site import StationModel
from phasecal.ppp.smoother import Smoother

log = logging.getLogger(__name__)

BLOCK_EPOCHS = 500

_ZENITH_PRIOR_STEP_NS = 3600 * SECOND_NS  # as Xu does; a product's errors last about as long
# What no length of data averages out, east, north and up: frame, loading and calibrations.
_FLOOR_M = np.array([0.003, 0.003, 0.006])
_FLOOR_WITHOUT_ANTENNA_M = np.array([0.005, 0.005, 0.1])
_OTHER_PLACE_M = 300.0


@dataclass(slots=True)
class State:
    """What a run leaves for the next one."""

    marker: str = ""
    arcs: Arcs = field(default_factory=Arcs)
    filters: dict[str, FilterState] = field(default_factory=dict)


@dataclass(frozen=True, slots=True, eq=False)
class PppEpoch:
    """The result at one epoch. All but `solution` are None where its status is `none`."""

    solution: Solution
    modelled: ModelledEpoch | None = None
    estimate: EpochEstimate | None = None
    zenith_delay_m: float | None = None


class Processor:
    def __init__(
        self,
        products: Products,
        options: PppOptions | None = None,
        navigation: Navigation | None = None,
        state: State | None = None,
    ) -> None:
        """`navigation` serves where the products do not. `state` is gone on from, and changed."""
        if products.orbits is None:
            raise InputError("precise positioning needs precise orbits; give them with --sp3")
        self.options, self.state = options or PppOptions(), state or State()
        self.site = StationModel(self.options, products)
        self._navigation = navigation or Navigation()
        self._model = RangeModel(
            self.site, products.orbits, self._navigation, self.state.arcs, self.options.mask_deg
        )
        self.account = ObservationAccount(self._navigation, self.options.mask_deg)
        self._estimator: PppEstimator | Smoother = PppEstimator(self.options, self.state.filters)
        if self.options.direction == "both":
            self._estimator = Smoother(self._estimator)
        self._zenith_prior_due_ns = 0
        self._latest_ns = -1
        self.counts: Counter[str] = Counter()  # of epochs by status; of phases, outliers and moves

    @property
    def has_many_outliers(self) -> bool:
        return self.counts["outliers"] > 0.03 * self.counts["phases"]

    def run(
        self, records: Iterable[Record], block_epochs: int = BLOCK_EPOCHS
    ) -> Iterator[PppEpoch]:
        """Yield a result for each epoch. A live source wants blocks of one, for no delay."""
        return self.finished(self.forward(records, block_epochs))

    def finished(self, results: Iterable[PppEpoch]) -> Iterator[PppEpoch]:
        """Pass on the results of `forward`; with both directions, smoothed after the last."""
        if not isinstance(self._estimator, Smoother):
            yield from results
            return
        forward, smoothed = list(results), self._estimator.estimates()
        for result in forward:
            epoch = result.modelled
            yield result if epoch is None else self._result(epoch, smoothed[epoch.time_ns])

    def forward(self, records: Iterable[Record], block_epochs: int) -> Iterator[PppEpoch]:
        block: list[Epoch] = []
        for record in records:
            if isinstance(record, Epoch):
                if record.time_ns > self._latest_ns:
                    self._latest_ns = record.time_ns
                    block.append(record)
            elif not isinstance(record, Station):
                self._navigation.add(record)
            is_new_station = isinstance(record, Station) and record != self.site.station
            if block and (is_new_station or len(block) >= block_epochs):
                yield from self._solve_block(block)
                block = []
            if isinstance(record, Station):
                self.site.station = record
        if block:
            yield from self._solve_block(block)

    def _solve_block(self, block: list[Epoch]) -> Iterator[PppEpoch]:
        fates = np.full((len(block), SATELLITE_COUNT), Fate.ONE_BAND, np.int8)
        modelled = self._model.model(block, fates)
        try:
            for epoch, fate in zip(block, fates, strict=True):
                if epoch.time_ns in modelled:
                    result = self._solve(modelled[epoch.time_ns])
                else:
                    result = PppEpoch(Solution(epoch.time_ns, "none"))
                if result.estimate is not None:
                    fit = result.estimate.fit
                    fate[fit.satellite] = fit.weight == 0  # Fate.USED or Fate.REJECTED
                self.counts[result.solution.status] += 1
                yield result
        finally:
            self.account.add_ppp(block, fates)

    def _solve(self, epoch: ModelledEpoch) -> PppEpoch:
        is_first = not self.counts["phases"]
        if is_first:
            self._check_state(epoch)
        estimate = self._estimator.step(epoch, self._zenith_prior(epoch.time_ns, is_first))
        weight = estimate.fit.weight
        self.counts["phases"] += len(weight)
        self.counts["outliers"] += len(weight) - int(np.count_nonzero(weight))
        if estimate.fit.moved:
            self._note_move(epoch.time_ns)
        return self._result(epoch, estimate)

    def _result(self, epoch: ModelledEpoch, estimate: EpochEstimate) -> PppEpoch:
        used = int(np.count_nonzero(estimate.fit.weight))
        if used < 4:
            return PppEpoch(Solution(epoch.time_ns, "none", satellites=used))
        xyz_m = estimate.shared[POSITION]
        floor_m: Vector = _FLOOR_M if self.site.antenna else _FLOOR_WITHOUT_ANTENNA_M
        floor_m2 = (epoch.axes.T * floor_m**2) @ epoch.axes
        solution = Solution(
            epoch.time_ns,
            "float",
            xyz_m,
            estimate.covariance_m2[POSITION, POSITION] + floor_m2,
            satellites=used,
            hdop=horizontal_dilution(-epoch.ranges.design[:, POSITION], xyz_m),
        )
        total_m = epoch.dry_m + epoch.dry_per_m @ (xyz_m - epoch.marker_m) + estimate.shared[WET]
        return PppEpoch(solution, epoch, estimate, float(total_m))

    def _zenith_prior(self, time_ns: int, is_first: bool) -> Known | None:
        known = self.options.priors.zenith_delay if is_first else None
        if time_ns >= self._zenith_prior_due_ns:
            self._zenith_prior_due_ns = time_ns + _ZENITH_PRIOR_STEP_NS
            return known or self.site.known_zenith_delay(time_ns)
        return known

    def _check_state(self, epoch: ModelledEpoch) -> None:
        """Refuse a saved state that belongs elsewhere."""
        saved, marker = self.state.marker, self.site.station.marker
        self.state.marker = marker
        if saved and marker and not same_station(saved, marker):
            raise InputError(f"--resume: the state is of {saved!r}, and this is {marker!r}")
        if (state := self.state.filters.get(JOINT)) is None:
            return
        apart_m = math.dist(state.parameters.values[POSITION], epoch.marker_m)
        if self.options.mode == "static" and apart_m > _OTHER_PLACE_M:
            raise InputError(f"--resume: the state is of a place {apart_m:.0f} m from here")
        if (state.time_ns or 0) >= epoch.time_ns:
            log.warning(
                "--resume: the state is later than %s; data that it already holds counts twice",
                to_iso(epoch.time_ns),
            )

    def _note_move(self, time_ns: int) -> None:
        self.counts["moves"] += 1
        if self.counts["moves"] == 1:
            log.warning(
                "%s: the antenna has moved or is not at --position, so its position starts "
                "again; for a moving receiver use --mode kinematic",
                to_iso(time_ns),
            )

    def check_result(self) -> None:
        """At the end of a run: name what was left out, or raise why there is no solution."""
        if not self.account.epochs:
            raise NoResultError(
                "no precise position: no epochs were read; check the source, --start and --end"
            )
        if not self.counts["float"]:
            raise NoResultError(f"no precise position: {main_losses(self.account)}")
        for line in remediable_losses(self.account):
            log.warning("%s", line)
        if without_bias := sorted(self._model.without_bias):
            log.warning(
                "--bias lacks the codes of: %s", " ".join(map(satellite_name, without_bias))
            )
        if unsolved := self.counts["none"]:
            cause = main_losses(self.account)
            log.warning(
                "%d of %d epochs have no solution: %s", unsolved, self.account.epochs, cause
            )
        if self.has_many_outliers:
            log.warning(
                "%.0f %% of the phases were outliers, so do not trust the result; "
                "check that orbits and clocks are of one product, and any priors",
                100 * self.counts["outliers"] / self.counts["phases"],
            )
