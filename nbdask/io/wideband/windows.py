"""The windows of short Fourier transforms, and how to measure one that a file does not record."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from nbdask.arrays import Complexes, Floats
from nbdask.errors import InputError

#: Where a window is lower than this, the data are not recovered: dividing by it would magnify the leakage
#: from other frequencies more than tenfold.
FLOOR = 0.1
#: The coefficients of 1, cos and cos 2x along a taper.
_SHAPES = {"tukey": (0.5, 0.5, 0.0), "hamming": (0.54, 0.46, 0.0), "blackman": (0.42, 0.5, 0.08)}
_CELLS = 64
_POINTS_PER_CELL = 16
#: Another window is chosen over the rectangular and Hann windows only if its χ² is lower by this much (5σ).
_EVIDENCE = 25.0


@dataclass(frozen=True)
class Window:
    """A window of height one, whose two tapers together take the fraction ``tapered`` of its length."""

    shape: str = "tukey"
    tapered: float = 1.0

    @classmethod
    def parse(cls, text: str) -> "Window":
        name = text.strip().lower()
        if name in NAMED:
            return NAMED[name]
        if tukey := re.fullmatch(r"tukey[:= ](1\.?0*|0\.?|0?\.\d+)", name):
            return cls("tukey", float(tukey[1]))
        raise InputError(f"--sft-window is {text!r}. Use {', '.join(NAMED)}, or tukey:X with X from 0 to 1.")

    def __str__(self) -> str:
        return next((name for name, window in NAMED.items() if window == self), f"tukey:{self.tapered:g}")

    def at(self, position: Floats) -> Floats:
        """The height at these fractions of the length."""
        if not self.tapered:
            return np.ones(position.shape)
        angle = np.pi * np.minimum(2 * np.minimum(position, 1 - position) / self.tapered, 1)
        constant, first, second = _SHAPES[self.shape]
        return constant - first * np.cos(angle) + second * np.cos(2 * angle)

    def averages(self, cells: int, power: int = 1) -> Floats:
        """The mean of the height to this power, in each of so many equal cells."""
        points = cells * _POINTS_PER_CELL
        return (self.at((np.arange(points) + 0.5) / points) ** power).reshape(cells, -1).mean(axis=1)

    @cached_property
    def rms(self) -> float:
        return float(np.sqrt(self.averages(1024, power=2).mean()))

    @property
    def lost(self) -> float:
        """The fraction of the length, at each end, that lies below `FLOOR`. A slight taper loses none."""
        return float(np.mean(self.averages(512) < FLOOR) / 2)


NAMED = {
    "rectangular": Window("tukey", 0.0),
    "hann": Window("tukey", 1.0),
    "hamming": Window("hamming"),
    "blackman": Window("blackman"),
}


def measure_window(spectra: Complexes) -> Window | None:
    """The window that best explains the power against time of these transforms, one in each row.

    Noise and steady lines alike take on a window's shape. None means that no known window fits them all.
    """
    cells = min(_CELLS, spectra.shape[1])
    power = np.abs(scipy.fft.ifft(spectra[:, : spectra.shape[1] // cells * cells].astype(complex))) ** 2
    power = power.reshape(len(power), cells, -1).mean(axis=2)
    power /= np.median(power[:, cells // 4 : -cells // 4], axis=1, keepdims=True) + 1e-300
    # The median over transforms is robust to glitches. A window is symmetric.
    profile = np.median(np.concatenate([power, power[:, ::-1]]), axis=0)[: cells // 2]
    scatter = 1.5 / np.sqrt(2 * spectra.size / cells)

    def residuals(window: Window) -> Floats:
        model = window.averages(cells, power=2)[: cells // 2]
        measured = profile * model[cells // 4 :].sum() / (profile[cells // 4 :].sum() + 1e-300)
        ratios = np.log((measured + 0.01) / (model + 0.01))
        # What leaks from other frequencies piles up at the very ends.
        ratios[0] = min(ratios[0], 0)
        return ratios

    def cost(window: Window) -> float:
        usual = window in (NAMED["rectangular"], NAMED["hann"])
        return float(np.sum(residuals(window) ** 2) / (scatter**2 + 0.01**2)) + (0 if usual else _EVIDENCE)

    best = min([*NAMED.values(), *(Window("tukey", percent / 100) for percent in range(1, 100))], key=cost)
    fits = np.abs(residuals(best)[1:]).max() < 0.2 + 5 * scatter
    return best if fits and not _are_mixed(power) else None


def _are_mixed(power: Floats) -> bool:
    """Whether many of the rows fade at their ends and many do not."""
    eighth = power.shape[1] // 8
    ends = np.median(np.concatenate([power[:, :eighth], power[:, -eighth:]], axis=1), axis=1)
    return bool(min(np.mean(ends < 0.05), np.mean(ends > 0.6)) > 0.05)
