"""Fixes on the move, under trees and far from the base, beside those of a tuned RTKLIB-EX.

python -m benchmarks.field_sets                 every set
python -m benchmarks.field_sets galway-river    one
"""

import logging
import sys

from phasecal.tools.text.tables import text_table
from tests.field_sets import entry_of, score

MOVING = "galway-river", "galway-doughiska-rtcm", "fujisawa-drive"
STATIC = "rosalia", "sichuan", "paris-12km", "paris-16km", "paris-21km", "delft"


def row(name, direction):
    found, entry = score(name, direction=direction), entry_of(name)[0]
    key = "rtklib_ex_forward" if direction == "forward" else "rtklib_ex_combined"
    theirs = entry[key] if name in MOVING else sum(entry["rtklib_ex"])
    return (
        name,
        direction,
        *map(str, (found.epochs, found.fixed, found.wrong, found.far_off, theirs)),
        " ".join(f"{ratio:.2f}" for ratio in found.scatter_over_sigma),
        f"{found.float_95_m:.2f} ({len(found.float_errors_m)})",
    )


def cold_starts():
    """Start anew in the forest each minute, and give each start 150 s."""
    starts = (f"2025-01-01T{12 + minute // 60}:{minute % 60:02d}:00" for minute in range(117))
    found = [score("rosalia", start=start, epochs=30) for start in starts]
    fixed, far_off = (sum(getattr(each, key) > 0 for each in found) for key in ("fixed", "far_off"))
    return f"Of {len(found)} cold starts in the forest {fixed} fix, and {far_off} are ever far off."


def main(names=()):
    rows = [
        row(name, direction)
        for name in names or (*MOVING, *STATIC)
        for direction in (("forward", "both") if name in MOVING else ("forward",))
    ]
    header = "Set", "Direction", "Epochs", "Fixed", "Wrong", "Far off", "RTKLIB-EX fixed"
    print(text_table((*header, "Scatter/sigma E N U", "Float 95 %, m (rows)"), rows))
    if not names:
        print(cold_starts())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1:])
