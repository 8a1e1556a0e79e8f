import pytest

from phasecal.errors import InputError
from phasecal.gnss.coordinates import parse_llh, parse_xyz

# The worked example of the geographic/geocentric conversion in IOGP Guidance Note 7-2.
EXAMPLE_XYZ_M = (3771793.968, 140253.342, 5124304.349)
LATITUDE, LONGITUDE = 53 + 48 / 60 + 33.82 / 3600, 2 + 7 / 60 + 46.38 / 3600


@pytest.mark.parametrize(
    "text",
    [
        "3771793.968,-140253.342,5124304.349",
        " 3771793.968  -140253.342\t5124304.349 ",
        "(3771793.968, −140253.342, 5124304.349)",
        "3771793,968; -140253,342; 5124304,349",
        "3771793.968 m, -140253.342 m, 5.124304349e6 m",
    ],
)
def test_xyz_may_be_typed_in_any_usual_way(text):
    assert parse_xyz(text) == (3771793.968, -140253.342, 5124304.349)


def test_llh_gives_the_published_xyz():
    assert parse_llh(f"{LATITUDE},{LONGITUDE},73") == pytest.approx(EXAMPLE_XYZ_M, abs=1e-3)
    x, y, z = EXAMPLE_XYZ_M
    assert parse_llh(f"{LATITUDE}° S, {LONGITUDE}W, 73 m") == pytest.approx((x, -y, -z), abs=1e-3)
    assert parse_llh(f"{LATITUDE} {360 - LONGITUDE} 73") == pytest.approx((x, -y, z), abs=1e-3)


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_xyz, "49.1,12.8,666", "use --base-llh"),
        (parse_xyz, "3771.793,140.253,5124.304", "below the ground"),
        (parse_xyz, "37717930,140253,5124304", "above the ground"),
        (parse_xyz, "3771793,968,140253,342,5124304,349", "not three"),
        (parse_xyz, "nan,inf,1e999", "not three"),
        (parse_xyz, "", "not three"),
        (parse_llh, "139.4,35.3,40", "swapped"),
        (parse_llh, "12.8E 49.1N 40", "swapped"),
        (parse_llh, "-33.5S 151E 40", "not three"),
        (parse_llh, "95,200,40", "no place"),
        (parse_llh, "49,12,66600", "height"),
        (parse_llh, "3771793,140253,5124304", "use --base-xyz"),
    ],
)
def test_swapped_or_impossible_coordinates_are_caught(parse, text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@pytest.mark.parametrize(
    "text",
    [
        "33°30'36.0\"S 70°15'09\"W 600",
        "33° 30′ 36″ S, 70° 15′ 9″ W, 600 m",
        "-33:30:36,-70:15:09,600",
        "S33 30 36 W70 15 9 600",
        "S 33 30.6, W 70 15.15, 600",
        "-33 30 36 -70 15 9 600.0",
        "33d30m36sS 70d15m09sW 600",
        "33°30'36,0''S; 70°15'9,0''W; 600,0",
    ],
)
def test_minutes_and_seconds_are_read(text):
    assert parse_llh(text) == pytest.approx(parse_llh("-33.51,-70.2525,600"), abs=1e-4, rel=0)


def test_the_sign_of_zero_degrees_counts():
    assert parse_llh("51:28:48,-0:30:00,45") == pytest.approx(parse_llh("51.48,-0.5,45"), rel=1e-12)


@pytest.mark.parametrize("text", ["33:61:00,70:15:09,600", "33 30 36 70 15 600", "33°30'S 70°15'W"])
def test_impossible_or_ambiguous_minutes_are_refused(text):
    with pytest.raises(InputError):
        parse_llh(text)
