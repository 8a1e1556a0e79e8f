import re

import numpy as np
import pytest
from matplotlib.image import imread

from phasecal.tools.report.collector import Thinned
from phasecal.tools.report.page import Plot, Section, Table, Verdict, write_page
from tests.simulated_pairs import command, write_pair
from tests.support import case, chromium, read_rows

MARKUP = "<img src=x>$\\frac$"


def rows_with_colour(picture, colour):
    rgb = np.array(list(bytes.fromhex(colour))) / 255
    return np.flatnonzero((np.abs(picture[..., :3] - rgb).max(axis=2) < 0.02).any(axis=1))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("pair"), rover={"marker": MARKUP})


def test_a_browser_shows_the_verdict_first_then_every_figure_and_names_as_text(pair, tmp_path):
    page, shot = tmp_path / "report.html", tmp_path / "shot.png"
    assert command("calibrate", *pair, "--report", page) == (0, "")
    dom = chromium(
        page.as_uri(), tmp_path, "--dump-dom", f"--screenshot={shot}", "--window-size=1000,3000"
    )
    assert re.findall("<(?:h2|strong)>(.*?)<", dom) == [
        "Fully calibrated: 3 of 3 biases converged", "Biases", "Convergence", "Posterior over time",
        "Sky", "Residuals", "Where the observations went", "Positions", "Coordinates",
        "Gaps", "Receivers",
    ]  # fmt: skip
    assert "&lt;img src=x&gt;" in dom
    assert re.findall(r'<[^>]*(?:src|href)="(.{0,14})', dom) == ["data:image/png"] * 5
    picture = imread(shot)
    verdict, glonass = rows_with_colour(picture, "e7f6f0"), rows_with_colour(picture, "d55e00")
    assert verdict[0] < 100 < glonass[0]
    assert len(glonass) > 50  # only the figures hold this colour


def test_the_report_changes_no_solution_and_counts_what_no_calibration_gives(tmp_path):
    glonass = ["--signals", "R1,R2", "--mask", 10, "--epochs", 30, "--no-prior"]
    pair = [*case("wettzell").arguments, *glonass]
    page = tmp_path / "report.html"
    command("solve", *pair, "-o", tmp_path / "reported.csv", "--report", page)
    command("solve", *pair, "-o", tmp_path / "with.csv")
    command("solve", *pair, "-o", tmp_path / "without.csv", "--no-calibration")
    assert read_rows(tmp_path / "reported.csv") == read_rows(tmp_path / "with.csv")
    fixed = {
        name: sum(row["status"] == "fixed" for row in read_rows(tmp_path / f"{name}.csv"))
        for name in ("with", "without")
    }
    assert fixed["with"] > fixed["without"]
    assert f"{100 * fixed['with'] / 30:.1f} % of 30 epochs fixed" in page.read_text()
    assert f"Without calibration, {fixed['without']} of 30 epochs" in page.read_text()


def test_an_undecided_run_gets_a_report_that_says_so(pair, tmp_path):
    page = tmp_path / "report.html"
    assert command("calibrate", *pair, "--signals", "R1", "--epochs", 1, "--report", page)[0] == 1
    assert 'class="bad">\n<strong>Not calibrated' in page.read_text()


def test_names_stay_text_in_every_place_of_a_page(tmp_path):
    name = MARKUP + "\udce9東京"
    plot = Plot(name, lambda figure: figure.subplots().set(title=MARKUP + "東京", yscale="log"), 1)
    sections = [Section(name, [name, Table([name], [[name]]), plot])]
    write_page(tmp_path / "page.html", name, Verdict("good", name, [name]), sections)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("&lt;img src=x&gt;$\\frac$?東京") == 10
    assert page.count("<img") == 1


def test_a_series_of_any_length_is_kept_evenly_and_within_bounds():
    series = Thinned(100)
    for step in range(100_000):
        series.offer(lambda step=step: step)
    assert list(series) == list(range(0, 100_000, 1024))
