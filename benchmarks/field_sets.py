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


def main(names=()):
    rows = [
        row(name, direction)
        for name in names or (*MOVING, *STATIC)
        for direction in (("forward", "both") if name in MOVING else ("forward",))
    ]
    header = "Set", "Direction", "Epochs", "Fixed", "Wrong", "Far off", "RTKLIB-EX fixed"
    print(text_table((*header, "Scatter/sigma E N U", "Float 95 %, m (rows)"), rows))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1:])
