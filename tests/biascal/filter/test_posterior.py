"""The particles against the exact posterior, summed over a grid of biases and all near integers."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_t, norm

from phasecal.biascal.filter import marginals
from phasecal.biascal.filter.ambiguities import FloatAmbiguities
from phasecal.biascal.filter.posterior import Posterior
from phasecal.biascal.filter.priors import Peak, with_peaks
from phasecal.biascal.filter.reduction import reduced
from phasecal.biascal.filter.resolution import weigh
from phasecal.biascal.filter.terms import BiasDesign, columns_of, terms_of
from phasecal.gnss.signals import band_id, signal_id

FREEDOM = 12


def flat(*bands):
    terms = terms_of({band_id(name): (signal_id(name + "C"),) * 2 for name in bands})
    circular = np.array([term.kind != "ifb_rate" for term in terms])
    tolerance = np.where(circular, 0.1, 0.004)
    return terms, Posterior.of_nothing().rearranged(np.full(len(terms), -1), circular, tolerance)


def glonass_floats(terms, rate_m, channels, sigma):
    count, band = len(channels), np.full(len(channels), band_id("R1"))
    rows = SimpleNamespace(
        satellite=101 + np.arange(count), band=band, rate_design=channels / 0.187
    )
    design, every = BiasDesign(columns_of(terms), rows), np.arange(count)
    cycles = rate_m * rows.rate_design + np.random.default_rng(1).normal(0, sigma, count) + 0.3
    covariance = sigma**2 * np.eye(count) + 1e4  # the offset that all share is unknown
    none = np.zeros(count, np.bool_)
    return FloatAmbiguities(every, every, cycles, covariance, design.matrix, design, none, FREEDOM)


def test_rival_rates_get_the_probabilities_of_the_sum_over_all_integers():
    terms, prior = flat("R1")
    floats = glonass_floats(terms, 0.03, np.array([0.0, 6, -5]), 0.06)
    values, density = marginals.density(weigh(floats, prior, 1e-9).posterior, 0)
    between = np.array([[-1.0, 1, 0], [-1, 0, 1]])
    law = multivariate_t(shape=between @ floats.covariance @ between.T, df=FREEDOM)
    misfits = floats.given(values[:, None]) @ between.T
    integers = itertools.product(range(-7, 8), repeat=2)
    exact = norm.pdf(values, 0, 0.07) * sum(law.pdf(misfits - each) for each in integers)
    ours, theirs = (np.cumsum(each) / each.sum() for each in (density, exact))
    assert 0.2 < np.interp(0.04, values, theirs) - np.interp(0.02, values, theirs) < 0.8
    assert np.abs(ours - theirs).max() < 0.06


def test_peak_of_a_prior_gets_its_probability_and_wraps_around_the_circle():
    _, prior = flat("G1", "E1")
    peaked = reduced(with_peaks(prior, {0: Peak("file", 0.9, -0.499, 0.01)}), 200)
    values, density = marginals.density(peaked, 0)
    assert density[np.abs(values) > 0.45].sum() / density.sum() == pytest.approx(0.91, abs=0.005)
    assert density[0] == pytest.approx(density[-1], rel=0.2)


def test_likelihood_weighs_a_peak_against_the_even_prior_by_bayess_rule():
    _, prior = flat("G1", "E1")
    peaked = with_peaks(prior, {0: Peak("file", 0.5, 0.2, 0.01)})
    measured = np.array([[1, 0.26], [0.26, 0.26**2]]) / 0.02**2
    after = peaked.updated(measured)
    odds = np.exp(after.log_weights[0] - after.log_weights[1])
    assert odds == pytest.approx(norm.pdf(0.06, 0, np.hypot(0.01, 0.02)), rel=0.02)


def test_reduction_merges_neighbours_and_gives_what_finds_no_room_to_the_widest_cloud():
    means = np.array([[0.0], [0.001], [0.3], [0.301], [-0.3], [0.1]])
    weights, cloud = np.array([0.4, 0.2, 0.15, 0.1, 0.05, 0.1]), np.array([0, 0, 0, 1, 0, 2])
    covariances = np.array([0.01, 0.0105, 30.0])[:, None, None] ** 2  # the first two are alike
    before = flat("G1", "E1")[1].with_particles(means, np.log(7 * weights), cloud, covariances)
    after = reduced(before, 2)
    assert (after.means.ravel().tolist(), after.cloud.tolist()) == ([0.0, 0.3, 0.1], [0, 0, 1])
    assert np.exp(after.log_weights) == pytest.approx([0.6, 0.25, 0.15])


def test_rate_on_one_band_tells_of_the_other():
    _, prior = flat("R1", "R2")
    measured = np.zeros((3, 3))
    measured[np.ix_([0, 2], [0, 2])] = np.outer([1, 0.03], [1, 0.03]) / 0.0003**2
    (summary,) = marginals.modes(prior.updated(measured), np.array([1]), np.zeros(1))
    assert summary.value == pytest.approx(0.03, abs=1e-4)
    assert summary.probability > 0.999 > 1000 * summary.of_expected
