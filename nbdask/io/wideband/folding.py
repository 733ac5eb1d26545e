"""From a run of frequency bins to samples in time."""

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes
from nbdask.io.sources.channels import taper
from nbdask.phasor import phasor


def to_samples(spectra: Complexes, skirt: int, centre: float) -> Complexes:
    """Σ spectra[j]·exp(2πi·(j − centre)·x) along the last axis, which is overwritten.

    There are as many samples as bins less ``skirt``, and x is the middle of each one's interval, on a scale
    from 0 to 1. The ``skirt`` bins at each end are multiplied by `taper` and aliased onto each other.
    """
    count = spectra.shape[-1] - skirt
    factors = phasor((np.arange(count + skirt) - centre) / (2 * count))
    factors[:skirt] *= taper(skirt)
    factors[count:] *= taper(skirt)[::-1]
    spectra *= factors
    spectra[..., :skirt] += spectra[..., count:]
    samples = scipy.fft.ifft(spectra[..., :count], norm="forward")
    samples *= phasor(-centre * np.arange(count) / count)
    return samples
