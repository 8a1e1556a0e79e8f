"""Telling a station that has said more about itself from one that has become another."""

from dataclasses import fields

from phasecal.gnss.records import Station

_BLANK = Station()


def completes(later: Station, earlier: Station) -> bool:
    """Tell whether a station only fills blanks, as a stream's messages do one after another."""
    placed = earlier.marker_xyz_m is not None  # then a zero antenna offset is no blank
    if placed and later.antenna_offset_enu_m != earlier.antenna_offset_enu_m:
        return False
    return all(
        getattr(earlier, field.name) in (getattr(later, field.name), getattr(_BLANK, field.name))
        for field in fields(Station)
        if field.name != "settings"
    )
