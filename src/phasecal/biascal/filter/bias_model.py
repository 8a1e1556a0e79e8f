"""The ambiguities as they look once a given set of biases is taken as known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Matrix
from phasecal.biascal.bands import IS_FDMA
from phasecal.biascal.filter.ambiguities import NO_CLUSTER, FloatAmbiguities
from phasecal.biascal.filter.tracker import BiasTracker
from phasecal.gnss.signals import BAND_COUNT

_UNCALIBRATED_CLUSTER = np.where(IS_FDMA, NO_CLUSTER, np.arange(BAND_COUNT))


@dataclass(frozen=True, slots=True, eq=False)
class BiasModel:
    held: Sequence[BiasTracker]
    design: Matrix  # a column for each bias held
    ambiguities: FloatAmbiguities  # with those biases removed, and their variances added
    cluster: Integers


def hold(ambiguities: FloatAmbiguities, held: Sequence[BiasTracker]) -> BiasModel:
    design = design_matrix(ambiguities, held)
    if not held:
        return BiasModel(held, design, ambiguities, clusters(ambiguities, held))
    values = np.array([tracker.value for tracker in held])
    covariance = np.diag([tracker.sigma**2 for tracker in held])
    corrected = ambiguities.corrected(design, values, covariance)
    return BiasModel(held, design, corrected, clusters(ambiguities, held))


def design_matrix(ambiguities: FloatAmbiguities, trackers: Sequence[BiasTracker]) -> Matrix:
    columns = [tracker.design(ambiguities) for tracker in trackers]
    return np.array(columns).reshape(len(trackers), len(ambiguities.cycles)).T


def clusters(ambiguities: FloatAmbiguities, known: Sequence[BiasTracker]) -> Integers:
    """Label the rows so that, with these biases known, equal labels differ by integers."""
    label = _UNCALIBRATED_CLUSTER.copy()
    for tracker in known:
        if tracker.is_rate:
            label[tracker.band] = tracker.band
    for tracker in known:
        if tracker.is_rate or label[tracker.band] == NO_CLUSTER:
            continue
        # Across frequencies the bias is tied to the reference band's code clock.
        if tracker.same_frequency or tracker.reference in ambiguities.band:
            label[tracker.band] = tracker.reference
    return np.where(ambiguities.fixable, label[ambiguities.band], NO_CLUSTER)
