"""RATIO against each bias, the picture of Tian (2016) figures 4.3 and 5.20."""

from collections.abc import Sequence

import numpy as np

from phasecal.arrays import Vector
from phasecal.biascal.filter.ambiguities import NO_CLUSTER, FloatAmbiguities, RowFixer
from phasecal.biascal.filter.bias_model import clusters, hold
from phasecal.biascal.filter.likelihoods import particle_ratios
from phasecal.biascal.filter.tracker import BiasTracker

_STEPS = 201


def ratio_map(
    ambiguities: FloatAmbiguities, trackers: Sequence[BiasTracker], fixer: RowFixer
) -> dict[str, tuple[Vector, Vector]]:
    """Return, by label, trial values and the RATIO of the bands that each bias touches.

    Whatever else can be fixed is fixed first, as a wrong bias makes a larger search explode.
    """
    maps = {}
    for tracker in filter(lambda each: each.is_observable(ambiguities), trackers):
        others = [each for each in trackers if each.in_use and each is not tracker]
        model = hold(ambiguities, others)
        floats, cluster = model.ambiguities, clusters(ambiguities, [*others, tracker])
        on_band = ambiguities.band == tracker.band
        rest = fixer.fix(floats, np.where(on_band, NO_CLUSTER, model.cluster))
        if rest is not None and rest.accepted:
            floats, kept = floats.given(rest), on_band.copy()
            if not tracker.is_rate:
                kept[np.argmax(ambiguities.fixable & (ambiguities.band == tracker.reference))] = (
                    True
                )
            cluster = np.where(kept, cluster, NO_CLUSTER)
        layout = fixer.decorrelated(floats, cluster)
        if layout is not None:
            differences, decorrelation = layout
            values = np.linspace(-1, 1, _STEPS) * tracker.scale.half_width
            trials = floats.cycles - np.outer(values, tracker.design(ambiguities))
            ratios = particle_ratios(trials @ differences.T, decorrelation)
            maps[tracker.identity.label] = values, ratios
    return maps
