import math

import numpy as np
import pytest

import phasecal
from phasecal.formats.dji_marks import read_dji_marks
from phasecal.formats.rinex import read_observations
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import EventMark
from phasecal.gnss.time import WEEK_NS, from_iso
from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import load_scenario
from tests.simulated_pairs import command
from tests.support import read_rows, recording

EVENTS_S = (6.5, 9.25, 12.0, 15.777, 18.5)
MRK_LINE = (
    "{}\t{:.6f}\t[{}]\t  -400,N\t   300,E\t   194,V\t"
    "35.6,Lat\t140.0,Lon\t100.3,Ellh\t1.1, 1.2, 2.9\t16,Q"
)


def flight(folder, wire_format):
    """Fly a circle of 50 m at 5 m/s; return the sources, their options and the true track."""
    rover = {"stream": {"format": wire_format, "events_s": list(EVENTS_S)}}
    scenario = load_scenario("circle").changed(epochs=22, rover=rover)
    simulation = Simulation(scenario)
    rover, base, nav, *_ = write_simulation(simulation, folder, wire_format)
    times_ns = [scenario.start_ns + round(second * 1e9) for second in EVENTS_S]
    options = {"nav": nav, "base_xyz": simulation.truth.base_xyz_m}
    return rover, base, options, {t: np.array(simulation.truth.rover_at(t)) for t in times_ns}


@pytest.mark.parametrize("wire_format", ["ubx", "sbf"])
def test_events_on_a_circle_are_within_two_centimetres_also_through_rinex(tmp_path, wire_format):
    rover, base, options, truth = flight(tmp_path, wire_format)
    phasecal.convert_source(rover, tmp_path / "rover.rnx")
    assert phasecal.inspect_source(tmp_path / "rover.rnx")["event_marks"] == len(truth)
    for source in (rover, tmp_path / "rover.rnx"):
        events = phasecal.solve_pair(source, base, **options).events()
        assert [event.status for event in events] == ["fixed"] * len(truth)
        assert [event.time_ns for event in events] == pytest.approx(list(truth), abs=200, rel=0)
        assert max(map(math.dist, [event.xyz_m for event in events], truth.values())) < 0.02
    with phasecal.open_source(rover) as source:
        assert not any(isinstance(record, EventMark) for record in source)


def test_a_drones_own_mrk_file_gives_the_camera_for_every_photo(tmp_path):
    rover, base, options, truth = flight(tmp_path, "ubx")
    rover = rover.rename(tmp_path / "100_0001_PPKRAW.bin")
    times_ns = [*truth, max(truth) + 60 * 10**9]  # the last is after the observations
    lines = [MRK_LINE.format(k, t % WEEK_NS / 1e9, t // WEEK_NS) for k, t in enumerate(times_ns, 1)]
    (tmp_path / "100_0001_Timestamp.MRK").write_text("\r\n".join(lines), encoding="utf-8-sig")
    track, events, page = tmp_path / "track.csv", tmp_path / "photos.csv", tmp_path / "a.html"
    arguments = (
        rover,
        base,
        "--nav",
        options["nav"],
        "--rover-antenna-height",
        1.5,
        "--no-calibration",
    )
    assert command("solve", *arguments, "-o", track, "--events", events, "--report", page) == (
        0,
        "",
    )
    *rows, late = read_rows(events)
    assert (late["status"], list(late)) == ("none", list(read_rows(track)[0]))
    for row, antenna_m in zip(rows, truth.values(), strict=True):
        camera_m = np.array([float(row[f"{axis}_m"]) for axis in "xyz"])
        arm_m = enu_axes(antenna_m) @ (camera_m - antenna_m)
        assert arm_m == pytest.approx([0.3, -0.4, -0.194], abs=0.02)
    assert "5 of 6 events are fixed" in page.read_text()
    assert "The track by status" in page.read_text()
    assert "Base: latitude" in page.read_text()


def test_an_mrk_file_with_decimal_commas_gives_the_same_marks(tmp_path):
    line = MRK_LINE.format(1, 5.25, 2313)
    (tmp_path / "points").write_text(line)
    (tmp_path / "commas").write_text(line.replace(".", ","))
    assert read_dji_marks(tmp_path / "commas") == read_dji_marks(tmp_path / "points")


def test_a_damaged_mrk_line_is_refused_by_its_number(tmp_path):
    (path := tmp_path / "a.MRK").write_text(MRK_LINE.format(1, 5, 2313) + "\n2\t6.0\t[23")
    with pytest.raises(phasecal.InputError, match="line 2"):
        read_dji_marks(path)


def test_the_event_of_the_rinex_2_standards_example_is_read():
    records = read_observations(recording("rinex/aiub0000.00o"))
    marks = [record.time_ns for record in records if isinstance(record, EventMark)]
    assert marks == [from_iso("2001-03-24T13:13:01.2345678")]


def test_asking_for_events_that_are_not_there_is_pointed_out(tmp_path, caplog):
    pair = phasecal.simulate_pair(tmp_path, epochs=3)
    phasecal.solve_pair(pair.rover, pair.base, nav=pair.nav, events=tmp_path / "events.csv")
    assert (read_rows(tmp_path / "events.csv"), "no event marks" in caplog.text) == ([], True)
