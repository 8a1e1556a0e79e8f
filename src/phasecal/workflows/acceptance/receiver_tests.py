"""The requirements that need only the receiver itself."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from phasecal.arrays import Integers
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.time import SECOND_NS
from phasecal.workflows.acceptance.histogram import Histogram
from phasecal.workflows.acceptance.requirements import Requirements
from phasecal.workflows.acceptance.signal_quality import SIGMA_PERCENTILE, SignalQuality
from phasecal.workflows.acceptance.verdict import Outcome, RequirementResult, against_limit
from phasecal.workflows.inspect import Contents

_SET_UP_S = 3.0  # the first epochs have waited while the receiver was being configured
# Outside these the host's clock is wrong. Tags lie up to 10 ms ahead of the instant itself.
_EARLIEST_S, _LATEST_S = -0.02, 60.0


class Delays:
    """From an epoch's instant to its arrival, by the host's clock."""

    def __init__(self) -> None:
        self._delays_s = Histogram()
        self._first_s: float | None = None
        self._wrong_by_s = 0.0

    def add(self, epoch: Epoch, now_ns: int) -> None:
        self._first_s = self._first_s or time.monotonic()
        delay_s = (now_ns - epoch.time_ns) / SECOND_NS
        if not _EARLIEST_S <= delay_s <= _LATEST_S:
            self._wrong_by_s = delay_s
        elif time.monotonic() - self._first_s >= _SET_UP_S:
            self._delays_s.add(max(delay_s, 0.0))

    def measured(self) -> tuple[float | None, str]:
        if self._wrong_by_s:
            return None, f"this computer's clock is {self._wrong_by_s:+.2f} s off; synchronise it"
        why_not = "it needs a live receiver" if self._first_s is None else "the run is too short"
        return self._delays_s.percentile(95), why_not


class ReceiverTests:
    def __init__(self, requirements: Requirements, channels: Integers) -> None:
        self._wanted = requirements
        self._contents, self._quality = Contents(), SignalQuality(channels)
        self.delays, self.station = Delays(), Station()
        self._first_ns = self._last_ns = 0

    @property
    def duration_s(self) -> float:
        return round((self._last_ns - self._first_ns) / SECOND_NS, 2)

    def add(self, record: Record) -> None:
        self._contents.add(record)
        if isinstance(record, Station):
            self.station = record
        elif isinstance(record, Epoch):
            self._first_ns, self._last_ns = self._first_ns or record.time_ns, record.time_ns
            self._quality.add(record)

    def verdicts(self, silent_s: float) -> Iterator[RequirementResult]:
        """`silent_s` is for how long a live receiver had been silent when it was given up."""
        found, wanted = self._contents.findings(), self._wanted
        epochs = f"{found['epochs']} epochs" + f", then silent for {silent_s:.0f} s" * bool(
            silent_s
        )
        outcome: Outcome = "passed" if found["epochs"] and not silent_s else "failed"
        yield RequirementResult("observations", "to the end", epochs, outcome, found["epochs"])
        yield from self._identity()
        yield from against_limit("min_duration_s", wanted.min_duration_s, self.duration_s, "")
        yield from self._tracking(found)
        yield from self._timing(found, silent_s)
        yield from self._noise()
        yield from against_limit("max_delay_s", wanted.max_delay_s, *self.delays.measured())

    def _identity(self) -> Iterator[RequirementResult]:
        for key in ("receiver", "firmware"):
            part, declared = getattr(self._wanted, key), getattr(self.station, key)
            if part is not None and not declared:
                yield RequirementResult(key, f"contains {part}", "it declares none", "not measured")
            elif part is not None:
                holds = " ".join(part.casefold().split()) in " ".join(declared.casefold().split())
                yield RequirementResult(
                    key, f"contains {part}", declared, "passed" if holds else "failed"
                )

    def _tracking(self, found: Mapping[str, Any]) -> Iterator[RequirementResult]:
        wanted, quality = self._wanted, self._quality
        for group in wanted.signal_groups:
            share = quality.tracked[group] / max(quality.epochs, 1)
            yield RequirementResult(
                f"signals {group}",
                f"phase in {wanted.min_tracked_share:.0%} of epochs",
                f"{quality.tracked[group]} of {quality.epochs}",
                "passed" if share and share >= wanted.min_tracked_share else "failed",
                share,
            )
        satellites = quality.satellites.percentile(50)
        yield from against_limit("min_satellites", wanted.min_satellites, satellites, "no epochs")
        phases = sum(signal["phases"] for signal in found["signals"].values())
        slips = sum(signal["lost_locks"] for signal in found["signals"].values())
        slips += sum(found["unflagged_jumps"].values())
        rate = 1000 * slips / phases if phases and found["epochs"] > 1 else None
        why_not = "it needs phases in two epochs"
        yield from against_limit("max_slips_per_1000", wanted.max_slips_per_1000, rate, why_not)

    def _timing(self, found: Mapping[str, Any], silent_s: float) -> Iterator[RequirementResult]:
        rate_hz = gap_s = missing_share = None
        if interval_s := found["interval_s"]:
            # To the 10 ms by which tags may lie off their instants.
            rate_hz = 1 / (round(interval_s, 2) or interval_s)
            longest_s = [gap["length_s"] for gap in found["longest_gaps"]]
            gap_s = round(max(interval_s, silent_s, *longest_s), 2)
            missing_share = found["missing_epochs"] / (found["epochs"] + found["missing_epochs"])
        for key, value in (
            ("min_rate_hz", rate_hz),
            ("max_gap_s", gap_s),
            ("max_missing_share", missing_share),
        ):
            yield from against_limit(key, getattr(self._wanted, key), value, "it needs two epochs")

    def _noise(self) -> Iterator[RequirementResult]:
        quality, continuous = self._quality, "in consecutive epochs"
        for key, by_band, percent, why_not in (
            ("min_cn0_dbhz", quality.cn0_dbhz, 50, "no C/N0 is reported"),
            ("max_code_noise_m", quality.code_noise_m, SIGMA_PERCENTILE, f"no phase {continuous}"),
        ):
            for band, limit in self._by_band(getattr(self._wanted, key)).items():
                value = by_band[band].percentile(percent) if band in by_band else None
                yield from against_limit(key, limit, value, why_not, band)
        yield from against_limit(
            "max_phase_noise_m",
            self._wanted.max_phase_noise_m,
            quality.phase_noise_m.percentile(SIGMA_PERCENTILE),
            f"it needs two bands {continuous}",
        )

    def _by_band(self, limits: float | Mapping[str, float] | None) -> dict[str, float]:
        """One number holds for the required signals, or else for all. A band outranks a system."""
        if limits is None:
            return {}
        if not isinstance(limits, Mapping):
            limits = {group[:2]: limits for group in self._wanted.signal_groups or [""]}
        seen = list(self._quality.cn0_dbhz)
        return {
            band: limits[group]
            for group in sorted(limits, key=len)
            for band in [band for band in seen if band.startswith(group)] or [group]
        }
