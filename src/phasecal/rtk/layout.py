"""What follows from the set of rows alone, and so changes only when that does."""

import numpy as np

from phasecal.biascal.bands import FAMILY, reference_band
from phasecal.gnss.signals import CARRIER_HZ, LIGHT_SPEED_MPS
from phasecal.rtk.differences import SingleDifferences


class RowLayout:
    """Each row's place among the satellites, bands and families of bands of its epoch."""

    def __init__(self, differences: SingleDifferences) -> None:
        self.signature = signature(differences)
        self.keys, self.size = differences.row_keys, len(differences.band)
        self.satellites, self.first_row, self.satellite_index = np.unique(
            differences.satellite, return_index=True, return_inverse=True
        )
        self.bands, self.band_index = np.unique(differences.band, return_inverse=True)
        families, self.family_index = np.unique(FAMILY[differences.band], return_inverse=True)
        self.band_rows = np.equal.outer(self.bands, differences.band).astype(np.float64)
        self.family_rows = np.equal.outer(families, FAMILY[differences.band]).astype(np.float64)
        # A band can jump as one, and GLONASS bands in proportion to the channel.
        self.bias_steps = np.concatenate([self.band_rows, differences.channel[None]])
        bands = self.bands.tolist()
        references = [bands.index(reference_band(band, bands)) for band in bands]
        self.reference_index = np.array(references, np.int64)[self.band_index]
        self.ionosphere_scale = (differences.wavelength_m * CARRIER_HZ[1] / LIGHT_SPEED_MPS) ** 2
        self.rate_design = differences.channel / differences.wavelength_m


def signature(differences: SingleDifferences) -> bytes:
    return differences.row_keys.tobytes() + differences.channel.tobytes()
