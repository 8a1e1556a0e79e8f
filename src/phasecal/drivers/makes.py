"""The protocols that phasecal reads. A new one is a folder beside these and a line here."""

from phasecal.drivers.decoding.driver import Driver
from phasecal.drivers.nmea import NmeaDriver
from phasecal.drivers.rtcm.driver import RtcmDriver
from phasecal.drivers.sbf.driver import SbfDriver
from phasecal.drivers.trimble.driver import TrimbleDriver
from phasecal.drivers.ubx.driver import UbxDriver

DRIVERS: tuple[type[Driver], ...] = (
    UbxDriver,
    SbfDriver,
    TrimbleDriver,
    RtcmDriver,
    NmeaDriver,
)
