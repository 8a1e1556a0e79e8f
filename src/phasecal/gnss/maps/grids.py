"""Map projections and geoid grids, through PROJ. Nothing here changes a datum."""

import logging
import math
import os
import warnings
from pathlib import Path
from typing import Any

from phasecal.errors import InputError
from phasecal.gnss.frames import EQUATOR_RADIUS_M

log = logging.getLogger(__name__)

# Plate motion has parted the earth-centred datums by up to 3 m. Classical ones lie hundreds off.
_EARTH_CENTRED_M = 5.0
_AREA_MARGIN_DEG = 1.0  # a zone is often used a little beyond its edge


class Projection:
    """A projected CRS, applied to coordinates that are taken to be in its datum already."""

    def __init__(self, name: str | int) -> None:
        pyproj = _offline_pyproj()
        try:
            crs = pyproj.CRS.from_user_input(name)
        except pyproj.exceptions.CRSError:
            raise InputError(
                f"--crs: {name!r} is no known coordinate system; write it as EPSG:25833"
            ) from None
        if crs.is_compound:
            flat = crs.sub_crs_list[0]
            raise InputError(
                f"--crs: {crs.name} includes heights; give {flat.to_string()}, and the heights' "
                "grid with --geoid"
            )
        if not crs.is_projected:
            raise InputError(
                f"--crs: {crs.name} is no map projection; latitude and longitude are always "
                "written, so give one such as a UTM zone, or leave it out"
            )
        if not _is_earth_centred(crs):
            raise InputError(
                f"--crs: {crs.name} is on the datum {crs.datum.name}, which takes a datum shift "
                "that phasecal does not make; choose a projection on the datum of your "
                "coordinates, such as a UTM zone, and transform the result"
            )
        self.name: str = crs.name
        self.datum: str = crs.geodetic_crs.name
        self._transformer = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True)
        self._unit_m: float = crs.axis_info[0].unit_conversion_factor
        self._area = crs.area_of_use
        self._has_warned = False
        if self._unit_m != 1:
            log.warning("%s counts in %s, but the results are in metres", crs.name, _unit(crs))
        if {axis.direction for axis in crs.axis_info} == {"west", "south"}:
            log.warning("%s counts west and south, and so do its columns here", crs.name)

    def project_m(self, latitude_deg: float, longitude_deg: float) -> tuple[float, float]:
        """Return easting and northing; they are infinite where the projection has none."""
        if not self._has_warned and not self._covers(latitude_deg, longitude_deg):
            self._has_warned = True
            log.warning(
                "--crs: latitude %.2f, longitude %.2f is outside the area of %s; check the code",
                latitude_deg,
                longitude_deg,
                self.name,
            )
        easting, northing = self._transformer.transform(longitude_deg, latitude_deg)
        return easting * self._unit_m, northing * self._unit_m

    def _covers(self, latitude_deg: float, longitude_deg: float) -> bool:
        if self._area is None:
            return True
        west, south, east, north = self._area.bounds
        width_deg = (east - west) % 360 or 360
        return bool(
            south - _AREA_MARGIN_DEG <= latitude_deg <= north + _AREA_MARGIN_DEG
            and (longitude_deg - west + _AREA_MARGIN_DEG) % 360 <= width_deg + 2 * _AREA_MARGIN_DEG
        )


class GeoidGrid:
    """A GTX or GeoTIFF grid of the geoid's height above the ellipsoid."""

    def __init__(self, path: str | Path) -> None:
        pyproj = _offline_pyproj()
        self.name, whole = Path(path).name, os.path.realpath(path)
        if not Path(whole).is_file():
            raise InputError(f"--geoid {path}: no such file")
        if "," in whole:  # PROJ would read it as a list
            raise InputError(f"--geoid {path}: PROJ takes no path with a comma; move the file")
        quoted = whole.replace('"', '""')
        try:
            self._transformer = pyproj.Transformer.from_pipeline(
                f'+proj=vgridshift +grids="{quoted}" +multiplier=1'
            )
        except pyproj.exceptions.ProjError:
            raise InputError(
                f"--geoid {path}: this is no geoid grid; give a .gtx or a GeoTIFF"
            ) from None
        self._has_warned = False

    def height_m(self, latitude_deg: float, longitude_deg: float) -> float | None:
        height_m = float(self._transformer.transform(longitude_deg, latitude_deg, 0.0)[2])
        if math.isfinite(height_m):
            return height_m
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "--geoid: %s has no value at latitude %.2f, longitude %.2f, so orthometric "
                "heights are left empty there",
                self.name,
                latitude_deg,
                longitude_deg,
            )
        return None


def _offline_pyproj() -> Any:
    import pyproj

    pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]
    return pyproj


def _unit(crs: Any) -> str:
    return f"the {crs.axis_info[0].unit_name}"


def _is_earth_centred(crs: Any) -> bool:
    if crs.is_bound or abs(crs.ellipsoid.semi_major_metre - EQUATOR_RADIUS_M) > _EARTH_CENTRED_M:
        return False
    if crs.area_of_use is None:
        return True
    pyproj = _offline_pyproj()
    west, south, east, north = crs.area_of_use.bounds
    middle = west + (east - west) % 360 / 2, (south + north) / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a better transformation needs a grid
        to_wgs84 = pyproj.Transformer.from_crs(crs.geodetic_crs, "EPSG:4326", always_xy=True)
    shift_m = crs.get_geod().inv(*middle, *to_wgs84.transform(*middle))[2]
    return not shift_m > _EARTH_CENTRED_M
