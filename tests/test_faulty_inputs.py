"""Ordinary inputs with one quirk each: the commands of faulty/cases.toml, and their results."""

import json
import tomllib

import pytest

from tests.support import case, count_fixes, phasecal, read_rows, recording


def run(name, *more):
    entry = tomllib.loads(recording("faulty/cases.toml").read_text())[name]
    words = entry["command"].split()
    if "site" in entry and "--base-xyz" not in entry["command"]:
        words.append(case(entry["site"]).arguments[-1])
    return phasecal(*words, *more, cwd=recording(f"faulty/{name}"))


def lines_with(text, *words):
    return [line for line in text.splitlines() if all(word in line for word in words)]


@pytest.mark.parametrize(
    ("name", "site", "least_fixes", "named"),
    [
        ("nav-lacks-system", "nagoya", 20, ("GLONASS", "no navigation data")),
        ("glonass-stamp-1s-late", "galway", 18, ("GLONASS", "time stamps", "1 s late")),
        ("tags-in-utc", "nagoya", 20, ("UTC", "18 s")),
        ("week-rollover-rinex", "nagoya", 20, ("1024 weeks",)),
        ("wrong-glonass-channels-in-header", "wettzell", 18, ("channels", "header")),
        ("epoch-line-one-space", "nagoya", 20, ("layout",)),
        ("one-bad-field-drops-epoch", "nagoya", 20, ("field",)),
        ("nav-spare-field-exponent", "nagoya", 20, ()),
        ("archive-with-several-files", "nagoya", 20, ()),
    ],
)
def test_solve_fixes_and_names_the_cause_in_one_line(name, site, least_fixes, named, tmp_path):
    told = run(name, "-o", tmp_path / "out.csv").stderr
    rows = read_rows(tmp_path / "out.csv")
    right, wrong = count_fixes(rows, case(site).rover_xyz)
    assert (len(rows), wrong) == (20, 0)
    assert right >= least_fixes
    assert "open the sky" not in told
    if named:
        assert len(lines_with(told, *named)) == 1
    else:
        assert not lines_with(told, "skipped")
        assert max(int(row["satellites"]) for row in rows) == 44


def test_base_that_loses_one_systems_message_keeps_the_fix(tmp_path):
    run("base-loses-one-msm", "-o", tmp_path / "out.csv")
    assert sum(row["status"] == "fixed" for row in read_rows(tmp_path / "out.csv")) >= 18


def test_mislabelled_band_gets_no_bias_and_is_named(tmp_path):
    told = run("beidou-b1i-named-c1c", "-o", tmp_path / "pair.json").stderr
    biases = json.loads((tmp_path / "pair.json").read_text())["biases"]
    converged = {(b["band"], b.get("reference")) for b in biases if b["state"] == "converged"}
    assert ("E1", "G1") in converged
    assert ("C1", "G1") not in converged
    assert lines_with(told, "label C1C", "BeiDou", "C2I")


def test_last_epoch_without_its_blank_line_is_whole():
    findings = json.loads(run("last-epoch-lost").stdout)
    assert (findings["epochs"], findings["warnings"]) == (20, [])


def test_log_of_an_older_ublox_has_epochs_and_ephemerides():
    findings = json.loads(run("ubx-rxm-raw").stdout)
    assert (findings["epochs"], len(findings["ephemerides"])) == (20, 12)
