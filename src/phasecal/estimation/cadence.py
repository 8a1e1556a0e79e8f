"""When to update a running estimate: often while it is young, and seldom once it has settled."""

_SLOWDOWN = 6  # the period is the estimate's age over this
_LONGEST_PERIOD_S = 180.0


class Cadence:
    def __init__(self, shortest_period_s: float) -> None:
        self._shortest_period_s = shortest_period_s
        self._first_ns: int | None = None
        self._last_ns = 0

    def is_due(self, time_ns: int) -> bool:
        if self._first_ns is None:
            return True
        period_s = min(abs(time_ns - self._first_ns) * 1e-9 / _SLOWDOWN, _LONGEST_PERIOD_S)
        return abs(time_ns - self._last_ns) * 1e-9 >= max(period_s, self._shortest_period_s)

    def tick(self, time_ns: int) -> float | None:
        """Note an update, and return the seconds since the one before."""
        since_s = None if self._first_ns is None else abs(time_ns - self._last_ns) * 1e-9
        self._first_ns, self._last_ns = self._first_ns or time_ns, time_ns
        return since_s
