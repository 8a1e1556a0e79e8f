"""Solutions as KML and GPX. Both want UTC and heights above the sea, and have no empty rows."""

from collections.abc import Sequence

from phasecal.formats.solutions.layouts import SolutionLayout
from phasecal.formats.solutions.local_position import local_position
from phasecal.formats.solutions.table import Cell
from phasecal.gnss.base_position import BasePosition
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import to_iso, to_utc

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
# Opacity, blue, green and red of the reports' colours.
_KML_COLOURS = {"fixed": "ff739e00", "float": "ff009fe6", "single": "ffa779cc"}
_KML_DOT = "http://maps.google.com/mapfiles/kml/shapes/shaded_dot.png"  # built into the viewers


class _Xml(SolutionLayout):
    def new_base(self, base: BasePosition) -> str:
        return f"<!-- From here on. {base} -->\n"

    def _description(self, base: BasePosition | None) -> str:
        from html import escape

        geoid = self.table.geoid.name if self.table.geoid else "EGM96, to about a metre"
        return escape(f"{f'{base}. ' if base else ''}Heights are above the geoid ({geoid}).")


class Kml(_Xml):
    """A dot for each epoch, in the colour of its status."""

    def opening(self, base: BasePosition | None) -> str:
        styles = "".join(
            f'<Style id="{status}"><IconStyle><color>{colour}</color><scale>0.4</scale>'
            f"<Icon><href>{_KML_DOT}</href></Icon></IconStyle></Style>\n"
            for status, colour in _KML_COLOURS.items()
        )
        return (
            f'{_DECLARATION}<kml xmlns="http://www.opengis.net/kml/2.2">\n<Document>\n'
            f"<name>phasecal</name>\n<description>{self._description(base)}</description>\n{styles}"
        )

    def row(self, solution: Solution, own: Sequence[Cell]) -> str:
        place = local_position(solution)
        if place is None:
            return ""
        values = {
            "status": solution.status,
            "ellipsoidal_height_m": f"{place.height_m:.4f}",
            "satellites": solution.satellites,
        }
        data = "".join(f'<Data name="{k}"><value>{v}</value></Data>' for k, v in values.items())
        altitude_m = place.height_m - self.table.separation_m(place)
        return (
            f"<Placemark><TimeStamp><when>{_utc(solution)}</when></TimeStamp>"
            f"<styleUrl>#{solution.status}</styleUrl><ExtendedData>{data}</ExtendedData><Point>"
            f"<coordinates>{place.longitude_deg:.9f},{place.latitude_deg:.9f},{altitude_m:.4f}"
            "</coordinates></Point></Placemark>\n"
        )

    def closing(self, base: BasePosition | None) -> str:
        return "</Document>\n</kml>\n"


class Gpx(_Xml):
    """A track whose points have their status as `type`. A new segment follows each outage."""

    _has_point = _is_broken = False

    def opening(self, base: BasePosition | None) -> str:
        return (
            f'{_DECLARATION}<gpx version="1.1" creator="phasecal" '
            'xmlns="http://www.topografix.com/GPX/1/1">\n'
            f"<trk><name>phasecal</name><desc>{self._description(base)}</desc>\n<trkseg>\n"
        )

    def row(self, solution: Solution, own: Sequence[Cell]) -> str:
        place = local_position(solution)
        if place is None:
            self._is_broken = self._has_point
            return ""
        opening = "</trkseg><trkseg>\n" if self._is_broken else ""
        self._has_point, self._is_broken = True, False
        separation_m = round(self.table.separation_m(place), 4)
        hdop = "" if solution.hdop is None else f"<hdop>{solution.hdop:.1f}</hdop>"
        return (
            f'{opening}<trkpt lat="{place.latitude_deg:.9f}" lon="{place.longitude_deg:.9f}">'
            f"<ele>{place.height_m - separation_m:.4f}</ele><time>{_utc(solution)}</time>"
            f"<geoidheight>{separation_m:.4f}</geoidheight><type>{solution.status}</type>"
            f"<fix>{'3d' if solution.status == 'single' else 'dgps'}</fix>"
            f"<sat>{solution.satellites}</sat>{hdop}</trkpt>\n"
        )

    def closing(self, base: BasePosition | None) -> str:
        return "</trkseg></trk>\n</gpx>\n"


def _utc(solution: Solution) -> str:
    return f"{to_iso(to_utc(solution.gps_time_ns))}Z"
