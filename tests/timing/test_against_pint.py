"""PINT's timing model, given our detector's place in the solar system, so that it downloads nothing."""

import io
import warnings

import numpy as np
import pytest
from astropy import units
from astropy.utils import data, iers

from nbdask.physics.constants import SPEED_OF_LIGHT
from nbdask.timing.solar_system import Observer, shapiro_delay
from tests.timing.solutions import SOLUTIONS, pulsar

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="PINT needs extended precision")

GPS = 1_126_000_000 + np.sort(np.random.default_rng(0).uniform(0, 3.2e7, 500)).round()


@pytest.fixture(scope="module")
def pint_rotations():
    with (
        warnings.catch_warnings(),
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
    ):
        warnings.simplefilter("ignore")
        from loguru import logger
        from pint.models import get_model
        from pint.toa import get_TOAs_array

        logger.disable("pint")
        toas = get_TOAs_array(44_244 + GPS / 86_400, "@", ephem="builtin", include_bipm=False)

    observer = Observer.at(GPS, "H1", "DE440")
    toas.table["ssb_obs_pos"] = observer.position * (SPEED_OF_LIGHT / 1000) * units.km

    def rotations(text):
        # PINT leaves the Sun out for times that it takes to be barycentric.
        sun = shapiro_delay(observer.from_sun, pulsar(text).astrometry.direction(GPS))
        toas.table["tdbld"] = (
            44_244 + (GPS.astype(np.longdouble) + 51.184 + observer.einstein_delay - sun) / 86_400
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            harmonics = "absorbed" if "BINARY T2" in text or "EPHVER 5" in text else "full"
            model = get_model(io.StringIO(text), allow_tcb=True, allow_T2=True, ell1h_shapiro=harmonics)
            whole, fraction = model.phase(toas, abs_phase=False)
        return ((whole - whole[0]) + (fraction - fraction[0])).value.astype(float)

    return rotations


@pytest.mark.parametrize("name", SOLUTIONS)
def test_rotations_agree_with_pint_to_a_tenth_of_a_microsecond(pint_rotations, name):
    error = pulsar(SOLUTIONS[name]).rotations(GPS, "H1") - pint_rotations(SOLUTIONS[name])
    assert np.abs(error).max() / 211 < 1e-7
