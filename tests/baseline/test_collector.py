from dataclasses import replace

import numpy as np

from phasecal.baseline import collector
from phasecal.baseline.collector import EpochCollector
from phasecal.gnss.records import LOST_LOCK
from phasecal.gnss.time import SECOND_NS
from tests.static_sessions import START_NS, sky


def collect(seconds, interval_s=None, base_interval_s=1, slip_at=None):
    """Return the seconds that were kept, and those of them that carry a loss of lock."""
    model, kept = sky("G1", 1).epochs[0], EpochCollector(interval_s)
    for second in seconds:
        flags = np.full_like(model.flags, LOST_LOCK * (second == slip_at))
        age_s = second - base_interval_s * round(second / base_interval_s)
        kept.add(replace(model, time_ns=START_NS + second * SECOND_NS, age_s=age_s, flags=flags))
    times = [(epoch.time_ns - START_NS) // SECOND_NS for epoch in kept.epochs]
    return times, [
        time for time, epoch in zip(times, kept.epochs, strict=True) if epoch.flags.any()
    ]


def test_a_slip_in_a_skipped_epoch_passes_to_the_next_one_kept():
    assert collect(range(35), interval_s=10, slip_at=13) == ([0, 10, 20, 30], [20])


def test_each_base_epoch_is_used_once_with_its_nearest_rover_epoch():
    assert collect(range(17), base_interval_s=5, slip_at=8) == ([0, 5, 10, 15], [10])


def test_a_long_run_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(collector, "MOST_PHASES", 50 * len(sky("G1", 1).epochs[0].band))
    assert collect(range(180), slip_at=13) == (list(range(0, 180, 4)), [16])
    assert len(collect(range(180), interval_s=1)[0]) == 180
