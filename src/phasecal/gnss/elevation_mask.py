"""An elevation mask for records that are passed on rather than positioned with."""

import logging
import math
from collections.abc import Iterable, Iterator

import numpy as np

from phasecal.arrays import Vector
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.point_fix import point_fix
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.sight import look
from phasecal.gnss.signals import satellite_name
from phasecal.gnss.time import SECOND_NS

_log = logging.getLogger(__name__)

_FIX_INTERVAL_NS = 60 * SECOND_NS  # ten kilometres of travel tilt the horizon by 0.1 degree


def above_mask(
    records: Iterable[Record], navigation: Navigation, mask_deg: float
) -> Iterator[Record]:
    """Drop the rows below the mask. Those whose elevation is not known stay, with a warning."""
    xyz_m: Vector | None = None
    fixed_ns = -_FIX_INTERVAL_NS
    unknown: set[int] = set()
    for record in records:
        if isinstance(record, Station) and record.marker_xyz_m is not None:
            xyz_m = np.array(record.marker_xyz_m)
        if not isinstance(record, Epoch):
            yield record
            continue
        if abs(record.time_ns - fixed_ns) >= _FIX_INTERVAL_NS and (
            fix := point_fix(record, navigation, start_xyz_m=xyz_m)
        ):
            xyz_m, fixed_ns = fix.xyz_m, record.time_ns
        elevation_rad = np.full(len(record), np.nan)
        if xyz_m is not None:
            states = navigation.states(record.satellite, record.time_ns, np.zeros(len(record)))
            elevation_rad = look(states, xyz_m, record.time_ns).elevation_rad
        unknown.update(record.satellite[np.isnan(elevation_rad)].tolist())
        yield record.take(~(elevation_rad < math.radians(mask_deg)))
    if unknown:
        _log.warning(
            "--mask: %s kept at times for want of an orbit or a position; --nav gives orbits",
            " ".join(map(satellite_name, sorted(unknown))),
        )
