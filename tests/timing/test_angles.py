import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError
from nbdask.timing.angles import format_dec, format_ra, parse_dec, parse_ra


@pytest.mark.parametrize(
    "text",
    [
        "05:30:36",
        "5:30.6",
        "5h30m36s",
        " 05 30 36.0 ",
        "82.65",
        "82.65deg",
        "82d39m",
        "5.51h",
        "1.4425146267733135rad",
        "5.000:30.000:36.0",
        "5.5:0.5:6",
    ],
)
def test_right_ascension_is_hours_when_sexagesimal_and_degrees_otherwise(text):
    assert parse_ra(text) == pytest.approx(math.radians(82.65), abs=1e-15)


@pytest.mark.parametrize(
    "text",
    ["-00:30:00", "-0:30", "-0d30m00s", "−0°30′00″", "-0.5", "-5e-1", "-00:29:60.0", "-0.00:30.00:0.0"],
)
def test_a_declination_just_south_of_the_equator_is_southern(text):
    assert parse_dec(text) == pytest.approx(math.radians(-0.5), abs=1e-15)


@pytest.mark.parametrize(
    "text", ["", "nan", "25:00:00", "-1", "361", "05:61:00", "05:30:61", "5.5 30", "1e999"]
)
def test_an_impossible_right_ascension_is_refused(text):
    with pytest.raises(InputError, match="not a right ascension"):
        parse_ra(text)


@pytest.mark.parametrize("text", ["90:00:01", "-91", "5h30m", "22:-10:00", "22,5", "22.5S", "2rad"])
def test_an_impossible_declination_is_refused(text):
    with pytest.raises(InputError, match="not a declination"):
        parse_dec(text)


@given(st.floats(0, 6.28), st.floats(-math.pi / 2, math.pi / 2))
def test_written_angles_read_back(ra, dec):
    assert (parse_ra(format_ra(ra)), parse_dec(format_dec(dec))) == pytest.approx((ra, dec), abs=1e-10)
