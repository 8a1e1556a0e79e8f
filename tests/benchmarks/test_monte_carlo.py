from dataclasses import replace

from benchmarks import monte_carlo
from phasecal.simulator.generator import Simulation


def test_slice_has_no_wrong_fix_and_no_false_bias():
    runs = (monte_carlo.draw_run(seed, epochs=50) for seed in range(40))
    total = sum(map(monte_carlo.examine, runs), monte_carlo.Outcome())
    assert total.wrong_share < monte_carlo.WRONG_SHARE_LIMIT
    assert total.false_biases == []
    # An engine that never commits itself would pass those two.
    assert total.fixes.rate > 0.25
    assert len(total.sigmas_off) > 20


def test_examiner_notices_an_engine_that_is_misled(monkeypatch):
    def misled(scenario):
        simulation = Simulation(scenario)
        other = scenario.changed(rover={"ifb_rate_m": 0.006, "offset_enu_m": [24.07, 18, 0.5]})
        simulation.truth = Simulation(other).truth
        return simulation

    monkeypatch.setattr(monte_carlo, "Simulation", misled)
    scenario = monte_carlo.Scenario().changed(epochs=5, signals="G1,G2,R1,E1")
    outcome = monte_carlo.examine(replace(monte_carlo.draw_run(0), scenario=scenario))
    assert (outcome.fixes.right, outcome.fixes.wrong) == (0, 5)
    assert [text.split()[0] for text in outcome.false_biases] == ["R1"]
