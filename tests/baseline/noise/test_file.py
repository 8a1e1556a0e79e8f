import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from phasecal.baseline.noise.file import load_noise_model
from phasecal.errors import InputError
from phasecal.gnss.signals import band_id
from tests.static_sessions import sky

SAMPLE = Path(__file__).parents[2] / "samples" / "noise-1.json"
CURVE = {"band": "G1", "observable": "phase", "a1_m": 0.002, "a2": 0.1}


def sigmas_m(model, band, elevation_deg=30.0, cn0_dbhz=45.0):
    """Return one receiver's code and phase sigma."""
    epoch = replace(
        sky("G1", 1).epochs[0],
        band=np.array([band_id(band)]),
        elevation_rad=np.radians([elevation_deg]),
        cn0_dbhz=np.array([cn0_dbhz]),
    )
    return np.sqrt(np.ravel(model.variances_m2(epoch)) / 2)


def test_the_sample_of_version_1_gives_hus_sigmas():
    assert sigmas_m(load_noise_model(SAMPLE), "G1") == pytest.approx(
        [0.101 / 0.687, 0.001184 / 0.623]
    )


def test_the_sample_of_version_2_follows_cn0_where_it_is_known():
    model = load_noise_model(SAMPLE.with_name("noise-2.json"))
    at_reference_m = np.array([0.3, 0.002]) / 0.6
    assert sigmas_m(model, "G1", cn0_dbhz=24.0) == pytest.approx(at_reference_m * [10**0.5, 10])
    for band, cn0_dbhz in (("G1", 44.0), ("G1", np.nan), ("G1", 0.0), ("G2", 24.0)):
        assert sigmas_m(model, band, cn0_dbhz=cn0_dbhz) == pytest.approx(at_reference_m)


def test_an_unseen_band_takes_the_noisiest_curve_of_its_system_or_else_of_all():
    model = load_noise_model(SAMPLE)
    assert sigmas_m(model, "E5") == pytest.approx(sigmas_m(model, "E1"))
    assert sigmas_m(model, "G5") == pytest.approx([0.101 / 0.687, 0.00148 / 0.604])
    assert sigmas_m(model, "C2") == pytest.approx([0.123 / 0.765, 0.00148 / 0.604])
    assert sigmas_m(model, "R1")[0] == pytest.approx(2 * 0.123 / 0.765)


def test_a_file_from_a_windows_editor_without_code_curves_is_finite_at_the_horizon(tmp_path):
    path = tmp_path / "noise.json"
    path.write_text(json.dumps({"format": 1, "curves": [CURVE]}), "utf-16")
    assert sigmas_m(load_noise_model(path), "G1") == pytest.approx([0.6, 0.002 / 0.6])
    assert np.isfinite(sigmas_m(load_noise_model(path), "G1", 0.0)).all()


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"format": 3, "curves": [CURVE]}, "newer"),
        ({"format": 2, "curves": [CURVE | {"cn0_exponent": 1}]}, "cn0_dbhz"),
        ({"format": 2, "curves": [CURVE | {"cn0_dbhz": 45, "cn0_exponent": -1}]}, "cn0_exponent"),
        ({"curves": [CURVE]}, '"format" is missing'),
        ({"format": 1, "biases": []}, "not a noise model"),
        ({"format": 1, "curves": []}, "a list of curves"),
        ({"format": 1, "curves": [CURVE, CURVE]}, "listed twice"),
        ({"format": 1, "curves": [CURVE | {"a1_m": 1.184}]}, "in metres"),
        ({"format": 1, "curves": [CURVE | {"a1_m": None}]}, "a1_m"),
        ({"format": 1, "curves": [CURVE | {"a2": -0.5}]}, "a2"),
        ({"format": 1, "curves": [CURVE | {"band": "L1"}]}, "a band such as"),
        ({"format": 1, "curves": [CURVE | {"observable": "doppler"}]}, "code or phase"),
    ],
)
def test_an_unusable_file_is_refused_with_its_cause(tmp_path, document, message):
    path = tmp_path / "noise.json"
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        load_noise_model(path)
