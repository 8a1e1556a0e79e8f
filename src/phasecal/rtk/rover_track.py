"""Where the rover probably is, which is where its geometry is computed."""

import math

from phasecal.arrays import Vector

_LEAST_MOVE_M = 5.0  # a smaller step may be noise, and matters little to the geometry


class RoverTrack:
    def __init__(self) -> None:
        self._points: list[tuple[int, Vector]] = []

    def add(self, time_ns: int, xyz_m: Vector) -> None:
        self._points = [*self._points[-1:], (time_ns, xyz_m)]

    def clear(self) -> None:
        self._points = []

    def predict(self, time_ns: int) -> Vector | None:
        if len(self._points) < 2:
            return self._points[0][1] if self._points else None
        (before_ns, before_m), (last_ns, last_m) = self._points
        recent = 0 < time_ns - last_ns <= 2 * (last_ns - before_ns)
        if not recent or math.dist(before_m.tolist(), last_m.tolist()) < _LEAST_MOVE_M:
            return last_m
        return last_m + (last_m - before_m) * ((time_ns - last_ns) / (last_ns - before_ns))
