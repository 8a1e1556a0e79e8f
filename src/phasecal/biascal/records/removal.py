"""Take a calibration out of a rover's phases, so that it looks like a twin of its base."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from phasecal.arrays import Integers
from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.errors import InputError
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.signals import (
    BAND_COUNT,
    CARRIER_HZ,
    CARRIER_IN_CHANNELS,
    LIGHT_SPEED_MPS,
    UNKNOWN_CHANNEL,
    band_id,
    frequency_hz,
    satellite_name,
)

logger = logging.getLogger(__name__)


def removable_biases(calibration: Calibration) -> list[Bias]:
    """Return the converged biases, except F-ISBs between different frequencies.

    Those hold metres of code bias. Taken from the phases alone, that would become a new IFB rate.
    """
    return [
        bias
        for bias in calibration.biases
        if bias.state == "converged"
        and CARRIER_HZ[band_id(bias.band)] == CARRIER_HZ[band_id(bias.reference or bias.band)]
    ]


def remove_biases(epoch: Epoch, calibration: Calibration, channels: Integers) -> Epoch:
    """Return a rover epoch without the biases. `channels` is by satellite, for rows with none.

    All tracking codes of a band move together, which keeps them aligned with each other. A GLONASS
    phase whose channel is unknown cannot be corrected and becomes absent.
    """
    rate_m, offset_cycles = np.zeros(BAND_COUNT), np.zeros(BAND_COUNT)
    for bias in removable_biases(calibration):
        (rate_m if bias.kind == "ifb_rate" else offset_cycles)[band_id(bias.band)] = bias.value
    band = epoch.band
    channel = np.where(epoch.channel == UNKNOWN_CHANNEL, channels[epoch.satellite], epoch.channel)
    ifb_cycles = channel * rate_m[band] * frequency_hz(band, channel) / LIGHT_SPEED_MPS
    bias_cycles = offset_cycles[band] + np.where(rate_m[band] == 0, 0.0, ifb_cycles)
    return replace(epoch, phase_cycles=epoch.phase_cycles - bias_cycles)


def without_biases(
    records: Iterable[Record], calibration: Calibration, channels: Integers
) -> Iterator[Record]:
    """Yield a rover's records with the biases removed and its declared biases moved to match."""
    if not removable_biases(calibration):
        raise InputError("the calibration has no converged bias to remove; calibrate for longer")
    reported: set[int] = set()
    for record in records:
        if isinstance(record, Epoch):
            corrected = remove_biases(record, calibration, channels)
            lost = np.isnan(corrected.phase_cycles) & ~np.isnan(record.phase_cycles)
            for satellite in sorted(set(record.satellite[lost].tolist()) - reported):
                reported.add(satellite)
                logger.warning(
                    "%s: phases left out while its GLONASS channel is unknown; pass --nav",
                    satellite_name(satellite),
                )
            yield corrected
        elif isinstance(record, Station):
            yield _redeclared(record, calibration)
        else:
            yield record


def _redeclared(station: Station, calibration: Calibration) -> Station:
    if station.receiver and calibration.rover.receiver not in ("", station.receiver):
        logger.warning(
            "the calibration is for a rover %r, but these phases are from %r",
            calibration.rover.receiver,
            station.receiver,
        )
    rates = {b.band: b.value for b in removable_biases(calibration) if b.kind == "ifb_rate"}
    declared_m = {
        signal: bias_m + CARRIER_IN_CHANNELS * rates.get(signal[:2], 0.0)
        for signal, bias_m in station.glonass_biases_m.items()
    }
    return replace(station, glonass_biases_m=declared_m)
