"""What follows from the set of rows alone, and so changes only when that does."""

from functools import lru_cache

import numpy as np

from phasecal.arrays import Integers, Matrix
from phasecal.biascal.bands import FAMILY, reference_band
from phasecal.compiled import kernel
from phasecal.estimation.grouping import distinct
from phasecal.gnss.signals import CARRIER_HZ, CHANNEL_STEP_HZ, LIGHT_SPEED_MPS
from phasecal.rtk.observations.differences import row_keys


class RowLayout:
    """Each row's place among the satellites, bands and families of bands of its epoch."""

    def __init__(self, satellite: Integers, band: Integers, channel: Integers) -> None:
        self.satellite, self.band, self.channel, self.size = satellite, band, channel, len(band)
        self.keys = row_keys(band, satellite)
        self.satellites, self.first_row, self.satellite_index = distinct(satellite)
        self.bands, _, self.band_index = distinct(band)
        self.families, _, self.family_index = distinct(FAMILY[band])
        self.reference_index = _reference_places(tuple(self.bands.tolist()))[self.band_index]
        # A band can jump as one, and GLONASS bands in proportion to the channel.
        self.bias_steps, scales = _scales(
            self.bands, self.band_index, self.reference_index, channel
        )
        self.band_rows = self.bias_steps[:-1]
        self.wavelength_m, self.rate_design = scales[0], scales[1]
        self.clock_shares = scales[2:]  # of the band's own code clock, and of its reference's
        # For the geometry-free combination: the same satellite on its first band.
        self.partner_row = self.first_row[self.satellite_index]
        combinations = self.band_index * len(self.bands) + self.band_index[self.partner_row]
        self.combination_index = distinct(combinations)[2]


@lru_cache(maxsize=64)
def _reference_places(bands: tuple[int, ...]) -> Integers:
    return np.array([bands.index(reference_band(each, bands)) for each in bands], np.int64)


@kernel
def _scales(
    bands: Integers, band_index: Integers, reference_index: Integers, channel: Integers
) -> tuple[Matrix, Matrix]:
    steps, scales = np.zeros((len(bands) + 1, len(channel))), np.empty((4, len(channel)))
    for row in range(len(channel)):
        steps[band_index[row], row], steps[-1, row] = 1.0, channel[row]
        band, reference = bands[band_index[row]], bands[reference_index[row]]
        frequency_hz = CARRIER_HZ[band] + CHANNEL_STEP_HZ[band] * channel[row]
        scales[0, row] = LIGHT_SPEED_MPS / frequency_hz
        scales[1, row] = channel[row] / scales[0, row]
        # A phase counts its cycles from the code clock of its family's reference band. A GLONASS
        # band's own code clock takes the part that varies with the channel.
        scales[2, row] = 1 - CARRIER_HZ[band] / frequency_hz
        scales[3, row] = (CARRIER_HZ[band] - CARRIER_HZ[reference]) / frequency_hz
    return steps, scales
