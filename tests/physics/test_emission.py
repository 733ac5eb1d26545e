import math

import pytest

from nbdask.physics.constants import KILOPARSEC
from nbdask.physics.emission import ellipticity, quadrupole_moment, spindown_limit


def test_the_spindown_limit_has_the_papers_coefficient():
    expected = 8.06e-19 / 2 * math.sqrt(3.7e-10 / 29.7)
    assert spindown_limit(29.7, -3.7e-10, 2 * KILOPARSEC) == pytest.approx(expected, rel=1e-3, abs=0)


def test_the_ellipticity_has_the_papers_coefficient():
    assert ellipticity(3e-24, 10.0, 2 * KILOPARSEC) == pytest.approx(0.237 * 3 * 2 / 100, rel=3e-3)


def test_the_quadrupole_moment_is_the_ellipticity_times_the_moment_of_inertia():
    expected = math.sqrt(15 / (8 * math.pi)) * 3e38 * ellipticity(1e-25, 30.0, KILOPARSEC, inertia=3e38)
    assert quadrupole_moment(1e-25, 30.0, KILOPARSEC) == pytest.approx(expected)
