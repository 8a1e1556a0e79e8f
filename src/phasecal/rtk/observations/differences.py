"""Single differences between a rover and a base, with the geometry taken out."""

from dataclasses import dataclass

from phasecal.arrays import Bytes, Integers, Matrix, Vector
from phasecal.compiled import also_in_kernels
from phasecal.gnss.signals import BAND_COUNT, number_of

KEYS_PER_BAND = 100
ROW_KEYS = KEYS_PER_BAND * BAND_COUNT


@dataclass(slots=True, eq=False)
class SingleDifferences:
    """Rover minus base, observed minus computed: one row for each satellite and band.

    Rows are sorted by band, then satellite. With dx the true rover antenna minus `rover_xyz_m`:

        code_m  = -direction · dx + clock + code bias of the band + ionosphere
        phase_m = -direction · dx + clock + wavelength_m * (N + F-ISB) + channel * IFB - ionosphere

    Satellite clocks, earth rotation and a standard troposphere are removed. NaN marks an absent
    phase. No phase bias is removed.
    """

    time_ns: int  # the rover's tag
    age_s: float
    rover_xyz_m: Vector  # the antenna position that the geometry was computed for
    satellite: Integers
    band: Integers
    rover_signal: Integers
    base_signal: Integers
    channel: Integers  # 0 except on GLONASS FDMA bands
    wavelength_m: Vector
    code_m: Vector
    phase_m: Vector
    direction: Matrix  # unit vectors to the satellites, plus the troposphere's change with height
    elevation_rad: Vector
    azimuth_rad: Vector
    cn0_dbhz: Vector  # the weaker receiver's
    flags: Bytes  # LOST_LOCK where N may differ from this row's previous N; HALF_CYCLE_UNKNOWN


@also_in_kernels
def row_keys(band: Integers, satellite: Integers) -> Integers:
    """Return a rising number below ROW_KEYS that names each row's band and satellite."""
    return KEYS_PER_BAND * band + number_of(satellite)
