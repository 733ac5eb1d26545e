import datetime
import math
import subprocess
import sys

import lal
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.time import Time

import nbdask
from nbdask.models.transient.model import TransientSettings
from nbdask.physics import constants
from nbdask.physics.units import gps_time
from tests.sources import pulsar

DATE, GPS = "2019-04-03T00:00:00", 1_238_284_818.0
#: Astropy 7 looks for new leap seconds once in each process, and only if its table is about to expire.
OFFLINE_IN_2039 = """
import sys
attempts = []
def block(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "urllib.Request"):
        attempts.append(event)
        raise OSError("the network is blocked")
sys.addaudithook(block)

from astropy.time import Time
from astropy.utils import iers
iers.LeapSeconds._today = staticmethod(lambda: Time("2039-01-01", scale="tai"))
from nbdask.physics.units import gps_time, utc_date
print({call}, attempts, iers.conf.auto_download)
"""


@pytest.mark.parametrize(
    "given",
    [
        GPS,
        "1238284818",
        GPS * u.s,
        DATE,
        "2019-04-03",
        "2019-04-03 00:00:00Z",
        "2019-04-03T02:00:00+02:00",
        datetime.date(2019, 4, 3),
        datetime.datetime(2019, 4, 3),
        np.datetime64(DATE, "ns"),
        Time("2019-04-03T00:00:37", scale="tai"),
    ],
)
def test_every_form_of_a_time_gives_exactly_lalsuite_s_gps_second(given):
    assert gps_time(given, "--start") == lal.UTCToGPS((2019, 4, 3, 0, 0, 0, 0, 0, 0)) == GPS


def test_a_leap_second_has_its_own_gps_second():
    dates = "2016-12-31T23:59:59", "2016-12-31T23:59:60", "2017-01-01T00:00:00"
    assert [gps_time(each, "--end") - 1_167_264_016 for each in dates] == [0, 1, 2]


@pytest.mark.parametrize(
    "given", ["", "nan", "03/04/2019", "2019-02-30", "2019-04-03T23:59:60", True, {}, 5 * u.m, 10**400]
)
def test_anything_else_is_refused_with_an_example(given):
    with pytest.raises(nbdask.InputError, match=f"--start is .* such as {DATE}"):
        gps_time(given, "--start")


@pytest.mark.parametrize(
    ("call", "value"),
    [("gps_time('2038-01-01', 'start')", "1829952018.0"), ("utc_date(1829952018)", "2038-01-01 00:00:00")],
)
def test_expired_leap_seconds_cause_no_download_and_no_warning(call, value):
    line = [sys.executable, "-c", OFFLINE_IN_2039.format(call=call)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert (done.stdout, done.stderr) == (f"{value} [] True\n", "")


def test_python_calls_take_dates(tmp_path):
    star, later = pulsar(), "2019-04-03T12:00:00"
    nbdask.simulate(star, start=DATE, days=1, band=0.002).save(tmp_path / "data")
    data = nbdask.open_data(tmp_path / "data", end=later)
    assert (data.start, data.end) == (GPS, GPS + 43_200)
    assert TransientSettings(transient="rect", onset=(DATE, later)).onset == (GPS, GPS + 43_200)
    assert nbdask.from_strain(np.ones(2**16), detector="H1", start=DATE, sample_rate=1024).start == GPS
    first, second = (nbdask.plan(star, start=each, days=1, cost=False) for each in (DATE, GPS))
    assert dict(first) == dict(second)


def test_the_formulae_and_a_signal_take_quantities():
    metres, inertia = 2 * constants.KILOPARSEC, 1e45 * u.g * u.cm**2
    with_units = (
        nbdask.spindown_limit(0.03 * u.kHz, -1e-4 * u.uHz / u.s, 2 * u.kpc, inertia),
        nbdask.quadrupole_moment(1e-25, 30 * u.Hz, 2000 * u.pc),
    )
    plain = nbdask.spindown_limit(30, -1e-10, metres), nbdask.quadrupole_moment(1e-25, 30, metres)
    assert with_units == pytest.approx(plain, rel=1e-14, abs=0)
    signal = nbdask.Signal(pulsar(), nbdask.Amplitude(0, 0, 0, 0), 1 * u.kHz, 0, GPS, "exp", DATE, 2 * u.h)
    assert (signal.frequency, signal.onset_gps, signal.duration) == (1000, GPS, 7200)
    with pytest.raises(nbdask.InputError, match=r"distance is 2\.0 s\. Give it in m"):
        nbdask.ellipticity(1e-25, 30, 2 * u.s)


def test_a_position_goes_to_and_from_astropy():
    crab = SkyCoord("5h34m31.97s", "22d00m52.1s")
    source = nbdask.Pulsar.directed(crab.ra, crab.dec)
    assert (source.name, source.dec) == ("J0534+2200", pytest.approx(math.radians(22.0144722222)))
    assert source.coordinates.separation(crab) < 1e-9 * u.arcsec


def test_astropy_s_constants_are_lalsuite_s():
    ours = constants.GRAVITATIONAL_CONSTANT, constants.KILOPARSEC, constants.SOLAR_MASS_TIME
    assert ours == pytest.approx((lal.G_SI, 1000 * lal.PC_SI, lal.MTSUN_SI), rel=1e-14, abs=0)
