from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st

from nbdask.cli.inspect import list_summary


@given(st.integers(100_000_000, 1_400_000_000) | st.just(1_167_264_017))
def test_a_gps_time_has_its_utc_date_beside_it(gps):
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        date = Time(gps, format="gps", precision=0).utc.iso
    assert list(list_summary({"start_gps": float(gps)})) == [f"start gps  {gps} ({date} UTC)"]


def test_numbers_have_units_and_anything_else_is_shown_as_it_is():
    summary = {"seconds": 259_200.0, "duty_cycle": 2 / 3, "provenance": {"days": "many", "end_gps": 1e99}}
    assert [" ".join(line.split()) for line in list_summary(summary)] == [
        "live time 3 days (259,200 s)",
        "duty cycle 66.7%",
        "provenance",
        "span many",
        "end gps 1e+99",
    ]
