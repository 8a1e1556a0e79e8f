"""Solving a recording backwards too, and combining the two solutions of each epoch."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from types import TracebackType
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from phasecal.arrays import Vector
from phasecal.errors import InputError
from phasecal.estimation.distributions import SPACE_LIMIT
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.solution import FIXED_HORIZONTAL_M, FIXED_VERTICAL_M, Solution
from phasecal.rtk.engine import Step
from phasecal.rtk.observations.differencing import Paired
from phasecal.rtk.receiver_pair import ReceiverPair

Item = TypeVar("Item")

_BLOCK = 500  # epochs that are in memory at once
# The two share the epoch's own errors, so their mean is less precise than that of strangers.
_SHARED_ERROR_FACTOR = 1.5


class _Tape(Generic[Item]):
    """A sequence in a temporary file, which is read in blocks from either end."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._starts: list[int] = []
        self._block: list[Item] = []

    def append(self, item: Item) -> None:
        self._block.append(item)
        if len(self._block) == _BLOCK:
            self._starts.append(self._file.seek(0, 2))
            try:
                pickle.dump(self._block, self._file, pickle.HIGHEST_PROTOCOL)
            except OSError as error:
                raise InputError(
                    f"--direction both keeps the run in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to a folder with more room"
                ) from None
            self._block = []

    def __iter__(self) -> Iterator[Item]:
        for start in self._starts:
            yield from self._read(start)
        yield from self._block

    def __reversed__(self) -> Iterator[Item]:
        yield from reversed(self._block)
        for start in reversed(self._starts):
            yield from reversed(self._read(start))

    def close(self) -> None:
        self._file.close()

    def _read(self, start: int) -> list[Item]:
        self._file.seek(start)
        block: list[Item] = pickle.load(self._file)
        return block


class _Frame(NamedTuple):
    forward: Solution
    paired: Paired | None
    stretch: int  # in which the receivers and their antennas stay the same
    to_marker_m: Vector | None


class BothDirections:
    """Takes a forward run. Its later passes start from all that it learnt of biases and noise."""

    def __init__(self) -> None:
        self._frames, self._backward = _Tape[_Frame](), _Tape[Solution]()
        self._stretches: list[tuple[ReceiverPair, Vector]] = []
        self._converged = self._count = self._uncalibrated_count = self._backward_count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._frames.close()
        self._backward.close()

    def add(self, forward: Solution, step: Step | None) -> None:
        self._count += 1
        if step is None:
            self._frames.append(_Frame(forward, None, -1, None))
            return
        if not self._stretches or step.follows_a_change:
            self._stretches.append((step.pair, step.base_xyz_m))
        self._frames.append(
            _Frame(forward, step.paired, len(self._stretches) - 1, step.to_marker_m)
        )
        if (converged := step.pair.calibrator.converged_count) > self._converged:
            self._converged, self._uncalibrated_count = converged, self._count

    @property
    def fraction_done(self) -> float:
        """Return how far the backward pass has come."""
        return self._backward_count / self._count

    def forward(self) -> Iterator[Solution]:
        return (frame.forward for frame in self._frames)

    def solve_backwards(self, advance: Callable[[], object] = lambda: None) -> None:
        # On copies, since a pair's own calibration must not count its data twice.
        self._stretches = deepcopy(self._stretches)
        for solution in self._solved(reversed(self._frames)):
            self._backward.append(solution)
            self._backward_count += 1
            advance()

    def combined(self) -> Iterator[Solution]:
        again, is_behind = self._solved(iter(self._frames)), True
        for count, (frame, backward) in enumerate(
            zip(self._frames, reversed(self._backward), strict=True), 1
        ):
            # The forward pass is repeated until the first one has caught up with it.
            is_behind &= count < self._uncalibrated_count or frame.forward.status != "fixed"
            yield combine(next(again) if is_behind else frame.forward, backward)

    def _solved(self, frames: Iterator[_Frame]) -> Iterator[Solution]:
        current = -1
        for forward, paired, stretch, to_marker_m in frames:
            if paired is None or to_marker_m is None:
                yield forward
                continue
            pair, base_xyz_m = self._stretches[stretch]
            if stretch != current:
                pair.restart()
                current = stretch
            result = pair.solve_again(paired, base_xyz_m)
            if result is None:
                yield forward
            else:
                yield result.solution(to_marker_m, forward.hdop, forward.clock_offset_s)


def combine(forward: Solution, backward: Solution) -> Solution:
    """Return the best estimate of one epoch. Where the two disagree it is never fixed."""
    if forward.xyz_m is None or backward.xyz_m is None or forward.status == "single":
        return forward
    assert forward.covariance_m2 is not None
    assert backward.covariance_m2 is not None
    apart_m, total_m2 = (
        backward.xyz_m - forward.xyz_m,
        forward.covariance_m2 + backward.covariance_m2,
    )
    misfit = float(apart_m @ np.linalg.solve(total_m2, apart_m))
    gain = np.linalg.solve(total_m2, forward.covariance_m2).T
    xyz_m, covariance_m2 = forward.xyz_m + gain @ apart_m, gain @ backward.covariance_m2
    fixes = [each for each in (forward, backward) if each.status == "fixed"]
    if len(fixes) == 2:
        east_m, north_m, up_m = enu_axes(xyz_m) @ apart_m
        agree = np.hypot(east_m, north_m) <= FIXED_HORIZONTAL_M and abs(up_m) <= FIXED_VERTICAL_M
        covariance_m2 = total_m2 / 2
    else:
        agree = misfit <= SPACE_LIMIT
        covariance_m2 = _SHARED_ERROR_FACTOR * covariance_m2
    speeds = [each.velocity_mps for each in (forward, backward) if each.velocity_mps is not None]
    velocity_mps = np.mean(speeds, axis=0) if speeds else None
    if len(fixes) == 1 and agree:
        return replace(fixes[0], velocity_mps=velocity_mps)
    if not agree:  # either may be the right one
        xyz_m = forward.xyz_m + apart_m / 2
        covariance_m2 = total_m2 / 2 + np.outer(apart_m, apart_m) / 4
    return replace(
        forward,
        status="fixed" if fixes and agree else "float",
        xyz_m=xyz_m,
        covariance_m2=(covariance_m2 + covariance_m2.T) / 2,
        velocity_mps=velocity_mps,
    )
