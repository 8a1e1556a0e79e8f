"""Keeping the account of a pair's observations beside its engine, and explaining a poor result."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from phasecal.biascal.records.calibration import Bias
from phasecal.errors import NoResultError
from phasecal.gnss.diagnosis.account import Fate, ObservationAccount, Usage
from phasecal.gnss.diagnosis.advice import has_main_loss, main_losses, remediable_losses
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.states import Orbits
from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.signals import band_id
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import Role
from phasecal.rtk.options import EngineOptions

_KEPT_BASE_EPOCHS = 64
_FEW_FIXES = 0.5  # of the epochs
_LONG_BASELINE_M = 10_000.0  # from here on the ionosphere can exceed half a cycle
_SHORT_RUN_NS = 120 * SECOND_NS


class PairDiagnosis:
    def __init__(
        self, engine: Engine, options: EngineOptions, navigation: Navigation, orbits: Orbits | None
    ) -> None:
        self.account = ObservationAccount(navigation, options.mask_deg, options.signals, orbits)
        self._engine, self._options = engine, options
        self._bases: deque[Epoch] = deque(maxlen=_KEPT_BASE_EPOCHS)
        self._fixed = 0
        self._first_ns: int | None = None
        self._latest: Solution | None = None  # with a position

    def listen(self, role: Role, record: Record, solution: Solution | None) -> None:
        """Take each record, just after the engine."""
        if not isinstance(record, Epoch):
            return
        if solution is None:
            self._bases.append(record)
            return
        self._fixed += solution.status == "fixed"
        self._first_ns = self._first_ns or solution.time_ns
        self._latest = self._latest if solution.xyz_m is None else solution
        if self.account.count_epoch():
            self.account.add(record, self._base_at(record.time_ns), self._usage(), solution.xyz_m)

    def _base_at(self, time_ns: int) -> Epoch | None:
        base = min(self._bases, key=lambda each: abs(each.time_ns - time_ns), default=None)
        limit_ns = (self._options.max_age_s + 0.5) * SECOND_NS
        return base if base is not None and abs(base.time_ns - time_ns) <= limit_ns else None

    def _usage(self) -> Usage | None:
        if (detail := self._engine.detail) is None:
            return None
        rows = detail.differences
        return Usage(rows.satellite, rows.band, detail.used, np.isfinite(rows.phase_m))

    def losses(self) -> list[str]:
        """Return what went unused for want of something that the user can supply."""
        return remediable_losses(self.account)

    def why_few_fixes(self) -> list[str]:
        """Return a line that says so, if an RTK solution was found but seldom fixed."""
        is_solved = self.account.counts[:, Fate.USED].any()
        if not is_solved or self._fixed >= _FEW_FIXES * self.account.epochs:
            return []
        facts = [main_losses(self.account), *self._circumstances()]
        return [f"{'few' if self._fixed else 'no'} fixes: {'. '.join(facts)}"]

    def _circumstances(self) -> list[str]:
        latest, base_xyz_m = self._latest, self._engine.calibration().base.marker_xyz_m
        if latest is None or latest.xyz_m is None or base_xyz_m is None:
            return []
        if (length_m := math.dist(latest.xyz_m, base_xyz_m)) > _LONG_BASELINE_M:
            return [f"The base is {length_m / 1000:.0f} km away; a nearer one or more bands help"]
        if has_main_loss(self.account):
            return []
        if (span_ns := latest.time_ns - (self._first_ns or 0)) < _SHORT_RUN_NS:
            return [f"The run lasted only {span_ns / SECOND_NS:.0f} s"]
        return ["Their phases are too few or too disturbed: add bands, or move from reflections"]

    def explained(self, error: NoResultError) -> NoResultError:
        """Put the account's cause in the place of an error's general advice."""
        counts = self.account.counts.sum(axis=0)
        if (
            counts.any()
            and counts.sum()
            == counts[Fate.NO_BASE_EPOCH] + counts[Fate.MASKED]
            > counts[Fate.MASKED]
        ):
            return error  # it gives the spans
        fault = error.as_raised.partition(";")[0]
        return (
            NoResultError(f"{fault}: {main_losses(self.account)}") if self.account.epochs else error
        )

    def with_cause(self, bias: Bias) -> Bias:
        """Say of a bias that could not be observed where its bands' observations went.

        A stream's first epochs pass before the screening can tell, and what they gave is withdrawn.
        """
        bands = np.array([band_id(name) for name in (bias.band, bias.reference) if name])
        used, inconsistent = self.account.counts[bands][:, [Fate.USED, Fate.INCONSISTENT]].T
        if (inconsistent > used).any():
            bias = replace(bias, state="unobservable", epochs_to_converge=None)
        if bias.state != "unobservable":
            return bias
        return replace(bias, reason=main_losses(self.account, bands[[used.argmin()]]))
