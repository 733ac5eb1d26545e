"""What every reader returns: a narrow band of one detector's strain."""

from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Complexes, Floats
from nbdask.data.heterodyne import Heterodyne


@dataclass(frozen=True, eq=False)
class Series:
    """Complex samples of the strain h(t)·exp(−2πi·heterodyne), low-pass filtered.

    A wave Re[H·exp(iΦ)] appears as ½·H·exp(i(Φ − 2π·heterodyne)) times `response`. Noise of one-sided
    density Sₙ has E|sample|² = Sₙ/(2·step), and is independent from sample to sample where Sₙ is flat.
    """

    detector: str
    #: Increasing times of the samples' centres. Gaps are left out, and runs need not share one time grid.
    gps: Floats
    samples: Complexes
    #: Seconds between the samples of a run.
    step: float
    heterodyne: Heterodyne
    #: Signals up to this many hertz from the heterodyne can be searched. At most 1/(2·step).
    half_band: float
    #: Whether each sample is a plain average over its step. If not, the band is flat.
    averaged: bool

    def response(self, offset: Floats) -> Floats:
        """The share of its amplitude that a signal keeps, ``offset`` hertz from the heterodyne."""
        return np.sinc(offset * self.step) if self.averaged else np.ones(np.shape(offset))
