"""What follows from the set of rows alone, and so changes only when that does."""

import numpy as np

from phasecal.arrays import Integers, Matrix
from phasecal.biascal.bands import FAMILY, reference_band
from phasecal.gnss.signals import CARRIER_HZ, LIGHT_SPEED_MPS, frequency_hz
from phasecal.rtk.observations.differences import row_keys


class RowLayout:
    """Each row's place among the satellites, bands and families of bands of its epoch."""

    def __init__(self, satellite: Integers, band: Integers, channel: Integers) -> None:
        self.satellite, self.band, self.channel, self.size = satellite, band, channel, len(band)
        self.keys = row_keys(band, satellite)
        self.wavelength_m = LIGHT_SPEED_MPS / frequency_hz(band, channel)
        self.rate_design = channel / self.wavelength_m
        self.satellites, self.first_row, self.satellite_index = np.unique(
            satellite, return_index=True, return_inverse=True
        )
        self.bands, self.band_index = np.unique(band, return_inverse=True)
        families, self.family_index = np.unique(FAMILY[band], return_inverse=True)
        self.band_rows = np.equal.outer(self.bands, band).astype(np.float64)
        self.family_rows = np.equal.outer(families, FAMILY[band]).astype(np.float64)
        # A band can jump as one, and GLONASS bands in proportion to the channel.
        self.bias_steps: Matrix = np.concatenate([self.band_rows, channel[None]])
        bands = self.bands.tolist()
        references = [bands.index(reference_band(each, bands)) for each in bands]
        self.reference_index = np.array(references, np.int64)[self.band_index]
        # A phase counts its cycles from the code clock of its family's reference band. A GLONASS
        # band's own code clock takes the part that varies with the channel.
        centre_share = self.wavelength_m * CARRIER_HZ[band] / LIGHT_SPEED_MPS
        reference_hz = CARRIER_HZ[self.bands[self.reference_index]]
        self.own_clock_share = np.where(channel == 0, 0.0, 1 - centre_share)
        self.reference_clock_share = centre_share * (1 - reference_hz / CARRIER_HZ[band])
        # For the geometry-free combination: the same satellite on its first band.
        self.partner_row = self.first_row[self.satellite_index]
        combinations = self.band_index * len(bands) + self.band_index[self.partner_row]
        self.combination_index = np.unique(combinations, return_inverse=True)[1]
