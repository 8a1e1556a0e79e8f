"""The station: its antenna, the tides that move it, and its entries in the products."""

import logging
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from phasecal.arrays import Integers, Matrix
from phasecal.formats.products import Products
from phasecal.formats.products.lines import same_station
from phasecal.gnss.corrections.antennas import Antenna
from phasecal.gnss.corrections.sun_moon import sun_and_moon_m
from phasecal.gnss.corrections.tides import solid_tide_m
from phasecal.gnss.frames import enu_axes, to_geodetic
from phasecal.gnss.records import Station
from phasecal.gnss.time import DAY_NS, SECOND_NS, to_iso
from phasecal.ppp.options import Known, PppOptions
from phasecal.ppp.troposphere import Troposphere

log = logging.getLogger(__name__)

Entry = TypeVar("Entry")

_POLE_REACH_NS = 10 * DAY_NS  # the pole tide changes by 0.1 mm a day
_DELAY_REACH_NS = 3600 * SECOND_NS


class StationModel:
    """What the products say about a receiver, as it describes itself now."""

    def __init__(self, options: PppOptions, products: Products) -> None:
        self._options, self.products = options, products
        self.station = Station()
        self.troposphere = Troposphere(products)
        self._warned: set[str] = set()

    @property
    def antenna(self) -> Antenna | None:
        model = self._options.antenna or self.station.antenna
        return self.products.antennas.receiver(model, self.station.antenna_serial)

    def known_zenith_delay(self, time_ns: int) -> Known | None:
        files = self.products.zenith_delays
        for delays in filter(None, map(self._entry, files)):
            total_m = delays.total_m.at(time_ns, _DELAY_REACH_NS)
            if total_m is not None:
                # Products state formal errors, which flatter them.
                return Known(total_m, max(delays.sigma_m.at(time_ns, _DELAY_REACH_NS) or 0, 0.004))
        if files:
            self._warn("--tro", f"no zenith delay of {self._name!r} near {to_iso(time_ns)}")
        return None

    def loading_enu_m(self, time_ns: Integers, place: Matrix) -> Matrix:
        """Return the ocean and pole tides, as far as products for them were given."""
        shift_m, pole = np.zeros((len(time_ns), 3)), self.products.pole
        if loading := self._entry(self.products.ocean_loading):
            shift_m += loading.displacement_enu_m(time_ns)
        elif self.products.ocean_loading:
            self._warn("--blq", f"no station {self._name!r} (see --station)")
        if pole is not None and np.abs(pole.time_ns - time_ns[0]).min() <= _POLE_REACH_NS:
            shift_m += pole.displacement_enu_m(time_ns, place[:, 0], place[:, 1])
        elif pole is not None:
            self._warn("--erp", f"no pole near {to_iso(int(time_ns[0]))}")
        return shift_m

    @property
    def _name(self) -> str:
        return self._options.station or self.station.marker

    def _entry(self, entries: Mapping[str, Entry]) -> Entry | None:
        return next((entries[name] for name in entries if same_station(name, self._name)), None)

    def _warn(self, option: str, lack: str) -> None:
        if option not in self._warned:
            self._warned.add(option)
            log.warning("%s holds %s: going on without", option, lack)


class Places:
    """The antenna's surroundings at each of many epochs."""

    def __init__(self, site: StationModel, time_ns: Integers, antenna_m: Matrix) -> None:
        places = [to_geodetic(xyz_m) for xyz_m in antenna_m]
        self.axes = np.array([enu_axes(xyz_m) for xyz_m in antenna_m])
        self.air = list(map(site.troposphere.above, time_ns.tolist(), places))
        self.dry_m = np.array([air.dry_at_m(p[2]) for air, p in zip(self.air, places, strict=True)])
        self.dry_per_m = np.array([air.dry_per_m for air in self.air])[:, None] * self.axes[:, 2]
        self.sun_m, moon_m = sun_and_moon_m(time_ns)
        local_m = site.loading_enu_m(time_ns, np.array(places)) + site.station.antenna_offset_enu_m
        self.marker_m = antenna_m - solid_tide_m(antenna_m, time_ns, self.sun_m, moon_m)
        self.marker_m -= np.einsum("ni,nij->nj", local_m, self.axes)
