"""When a calibration has run for long enough."""

from phasecal.biascal.records.calibration import Bias
from phasecal.errors import InputError
from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.signals import POSITIONING_SYSTEMS, system_of
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.pairing import Role
from phasecal.workflows.running.pair_run import PairRun

# The precision must last this long, so that the monitor has had its say.
_HOLD_NS = 10 * SECOND_NS
# A system that both receivers track gets this long to bring its ephemerides: three 30 s cycles.
_HOLD_FOR_MISSING_SYSTEM_NS = 90 * SECOND_NS
# 1 mm/channel over a typical four channels is 4 mm of phase, and so is this F-ISB.
_CYCLES_PER_MM = 0.02


def is_precise(bias: Bias, precision_mm: float) -> bool:
    """Tell whether a bias has converged to this many mm/channel, or to the F-ISB that matches."""
    limit = precision_mm * (0.001 if bias.kind == "ifb_rate" else _CYCLES_PER_MM)
    return bias.state == "converged" and bias.sigma <= limit


class StopRule:
    """Stops at a precision or after a length of data; None switches either off."""

    def __init__(
        self, run: PairRun, precision_mm: float | None, patience_minutes: float | None
    ) -> None:
        for option, value in (("--precision", precision_mm), ("--patience", patience_minutes)):
            if value is not None and not value > 0:
                raise InputError(f"{option}: {value:g} cannot be met; give more than 0")
        self.precision_mm = precision_mm
        self._patience_minutes = patience_minutes
        self._run = run
        self._latest: dict[Role, Epoch] = {}
        self._first_ns: int | None = None
        self._settled: set[str] = set()
        self._settled_since_ns = 0
        run.add_listener(self._note_epoch)

    def is_met(self, solution: Solution) -> bool:
        if self._first_ns is None:
            self._first_ns = solution.time_ns
        minutes = (solution.time_ns - self._first_ns) / (60 * SECOND_NS)
        if self._patience_minutes is not None and minutes >= self._patience_minutes:
            return True
        return self.precision_mm is not None and self._has_held(solution, self.precision_mm)

    def _note_epoch(self, role: Role, record: Record, _: Solution | None) -> None:
        if isinstance(record, Epoch):
            self._latest[role] = record

    def _has_held(self, solution: Solution, precision_mm: float) -> bool:
        biases = self._run.engine.biases()
        observable = [bias for bias in biases if bias.state != "unobservable"]
        precise = all(is_precise(bias, precision_mm) for bias in observable)
        settled = {bias.label for bias in observable} if precise else set()
        if not precise or settled != self._settled or not (settled or solution.status == "fixed"):
            self._settled, self._settled_since_ns = settled, solution.time_ns
            return False
        complete = len(observable) == len(biases) and not self._lacks_a_system()
        hold_ns = _HOLD_NS if complete else _HOLD_FOR_MISSING_SYSTEM_NS
        return solution.time_ns - self._settled_since_ns >= hold_ns

    def _lacks_a_system(self) -> bool:
        detail = self._run.engine.detail
        if detail is None:
            return True
        tracked = set(range(POSITIONING_SYSTEMS))
        for epoch in self._latest.values():
            tracked &= set(system_of(epoch.satellite).tolist())
        return bool(tracked - set(system_of(detail.differences.satellite).tolist()))
