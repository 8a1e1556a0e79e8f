"""What a report of coordinates must say beside its verdict."""

from collections.abc import Sequence

from phasecal.gnss.base_position import BasePosition
from phasecal.tools.report.page import Verdict


def with_base(verdict: Verdict, base: BasePosition | None, warnings: Sequence[str]) -> Verdict:
    """Add the run's warnings. Coordinates on an approximate base are never all good."""
    details = [*verdict.details, *(f"Warning: {warning}." for warning in warnings)]
    if base is None or not base.is_approximate or verdict.level == "bad":
        return Verdict(verdict.level, verdict.headline, details)
    return Verdict("partial", f"{verdict.headline}, on an approximate base", details)
