"""A transient signal's amplitude in time (Prix, Giampanis and Messenger 2011), as LALSuite defines it."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from nbdask.arrays import Floats

Shape: TypeAlias = Literal["rect", "exp"]
#: The length of each shape of window, in units of its duration τ.
LENGTHS = {"rect": 1.0, "exp": 3.0}


@dataclass(frozen=True)
class Window:
    """``rect`` is 1 for the duration τ. ``exp`` falls as exp(−t/τ) from 1, and ends at 3τ.

    The onset is a GPS time at the detectors, and the duration is in seconds. Both may be arrays.
    """

    shape: Shape
    onset: Any
    duration: Any

    @property
    def length(self) -> Any:
        return LENGTHS[self.shape] * self.duration

    @property
    def end(self) -> Any:
        return self.onset + self.length

    def envelope(self, gps: Floats) -> Floats:
        """The signal's amplitude at these times, relative to that at the onset."""
        elapsed = gps - self.onset
        is_on = (elapsed >= 0) & (elapsed < self.length)
        if self.shape == "rect":
            return is_on.astype(float)
        return np.exp(-np.abs(elapsed) / self.duration) * is_on
