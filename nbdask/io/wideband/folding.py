"""From a run of frequency bins to samples in time."""

import numpy as np
from scipy import fft

from nbdask.arrays import Complexes
from nbdask.phasor import phasor


def to_samples(spectra: Complexes, skirt: int, centre: float) -> Complexes:
    """Σ spectra[j]·exp(2πi·(j − centre)·x) along the last axis, which is overwritten.

    x is the middle of each of as many equal cells, from 0 to 1, as there are bins less ``skirt``. That many
    bins fade at each end, and fall on each other. The fades' squares add to one, so white noise stays exactly
    white, and they are smooth, so a glitch or a gap rings for a few samples only.
    """
    count = spectra.shape[-1] - skirt
    factors = phasor((np.arange(count + skirt) - centre) / (2 * count))
    fade = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(skirt) + 0.5) / max(skirt, 1)) ** 2)
    factors[:skirt] *= fade
    factors[count:] *= fade[::-1]
    spectra *= factors
    spectra[..., :skirt] += spectra[..., count:]
    samples = fft.ifft(spectra[..., :count], norm="forward")
    samples *= phasor(-centre * np.arange(count) / count)
    return samples
