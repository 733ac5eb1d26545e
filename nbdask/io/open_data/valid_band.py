"""The frequencies at which open data are calibrated."""

import warnings

from nbdask.errors import InputWarning
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data

#: In hertz, from GWOSC's technical details of O1 for LIGO, and of O3GK for KAGRA and GEO. Those of O3 give
#: Virgo's upper end. Its lower end is from Grimaud et al. (2025), arXiv:2511.12566.
CALIBRATED = {"H1": (10, 5000), "L1": (10, 5000), "V1": (10, 5000), "K1": (30, 1500), "G1": (40, 6000)}


def warn_of_uncalibrated(data: Data, band: Band) -> None:
    """Warn if the band reaches outside the calibrated frequencies of a detector's open data."""
    for detector in sorted(data.open_detectors & CALIBRATED.keys()):
        low, high = CALIBRATED[detector]
        if band.low < low or band.high > high:
            side = f"below {low}" if band.low < low else f"above {high}"
            message = (
                f"the open data of {detector} are not calibrated {side} Hz, and this search is from "
                f"{band.low:.6g} to {band.high:.6g} Hz. Do not quote its amplitudes or upper limits there."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
