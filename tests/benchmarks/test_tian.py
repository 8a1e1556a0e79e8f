from collections import Counter

from benchmarks import tian
from phasecal.gnss.signals import satellite_name


def test_glonass_alone_converges_quickly_from_any_start_and_never_wrongly():
    row = tian.restarts()
    assert row.met, row.ours


def test_glonass_l1_alone_is_right_or_undecided():
    row = tian.glonass_l1(windows=6)
    assert row.met, row.ours


def test_unflagged_steps_of_both_biases_give_no_wrong_fix():
    row = tian.bias_step()
    assert row.met, row.ours


def test_thinned_sky_keeps_its_count_of_satellites_while_they_change():
    scenario = tian.open_sky(tian.KOOTWIJK, "G1,R1", day=0, start_s=0, epochs=600)
    _, *epochs = tian.thinned(scenario, {"G": 3, "R": 2}).records("rover")
    skies = {tuple(map(satellite_name, epoch.satellite)) for epoch in epochs}
    assert len(skies) > 4
    assert all(Counter(name[0] for name in sky) == {"G": 3, "R": 2} for sky in skies)
