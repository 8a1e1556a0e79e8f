"""Antenna calibrations for a pair: at both ends or at neither."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.errors import InputError
from phasecal.gnss.corrections.antennas import Antennas, full_antenna_name
from phasecal.gnss.records import Station
from phasecal.rtk.observations.pairing import Role
from phasecal.workflows.running.stations import NO_ANTENNA

log = logging.getLogger(__name__)

_PLACEHOLDERS = ("", "UNKNOWN", "NONE", "N/A", "UNKNOWN_EXT", "-UNKNOWN-")
_NULL_ANTENNA = "ADVNULLANTENNA"  # in RTCM: the network has taken the antenna's pattern out


class PairAntennas:
    """Alike antennas' offsets cancel, so correcting one end alone can add 10 cm of height."""

    def __init__(self, antex: Antennas | None, given: Mapping[Role, str | None]) -> None:
        self._antex = antex
        self._bare = {role for role, name in given.items() if _type(name or "") == NO_ANTENNA}
        self._declared: dict[Role, str] = {"rover": "", "base": ""}
        self._corrected: set[str] = set()
        self._judged: dict[Role, str] | None = None
        for role, name in given.items():
            if name is None or role in self._bare:
                continue
            if antex is None:
                log.warning("--%s-antenna corrects nothing without --antex", role)
            elif not antex.holds(name):
                raise InputError(
                    f"--{role}-antenna: --antex has no antenna {name!r}; give the type and radome "
                    "as it spells them, or NONE for the phase centre"
                )

    def declare(self, role: Role, station: Station) -> Station:
        """Note a station's antenna, and return the station that the engine is to see."""
        self._declared[role] = station.antenna
        return replace(station, antenna="") if role in self._bare else station

    def judge(self) -> None:
        """Decide what to correct, and warn, if an antenna has changed since the last time."""
        if self._judged == self._declared:
            return
        is_first, self._judged = self._judged is None, dict(self._declared)
        names = {
            role: name
            for role, name in self._declared.items()
            if role not in self._bare and _type(name) != _NULL_ANTENNA
        }
        if self._antex is None:
            self._warn_if_unlike(names)
            return
        lacking = [role for role, name in names.items() if not self._antex.holds(name)]
        if not (lacking or self._corrected or is_first):
            log.warning("both antennas are now known and corrected, so the height may step")
        self._corrected = set() if lacking else set(names.values())
        named = [full_antenna_name(n) for n in names.values() if _type(n) not in _PLACEHOLDERS]
        if len(named) == 2 and named[0] == named[1]:
            return
        for role in lacking:
            is_named = _type(names[role]) not in _PLACEHOLDERS
            log.warning(
                "%s, so neither antenna is corrected, and heights may be 10 cm off if they differ. "
                "Name it with --%s-antenna, or give NONE there to use its phase centre",
                f"--antex lacks the {role}'s antenna {full_antenna_name(names[role])!r}"
                if is_named
                else f"the {role} names no antenna",
                role,
            )

    def range_correction_m(
        self, antenna: str, band: Integers, azimuth_rad: Vector, elevation_rad: Vector
    ) -> Vector:
        if self._antex is None or antenna not in self._corrected:
            return np.zeros(len(elevation_rad))
        return self._antex.range_correction_m(antenna, band, azimuth_rad, elevation_rad)

    @staticmethod
    def _warn_if_unlike(names: Mapping[Role, str]) -> None:
        named = [full_antenna_name(n) for n in names.values() if _type(n) not in _PLACEHOLDERS]
        if len(set(named)) == 2:
            log.warning(
                "the rover's antenna is %s and the base's %s, so heights may be 10 cm off; "
                "give their calibrations with --antex",
                *named,
            )


def _type(name: str) -> str:
    return "".join(name.upper().split()[:1])
