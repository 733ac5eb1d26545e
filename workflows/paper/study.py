"""The settings that each script receives, and the table rows that it returns."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

import nbdask

DAY = 86_400.0
#: The start of the simulated data, a little before the epoch of the par files here.
START = 990_000_000.0
THEORY, MEASURED, THIRD = "#c4451c", "#3b75af", "#3a3a3a"


@dataclass(frozen=True)
class Study:
    #: Whether to use few trials, as CI does.
    small: bool
    images: Path
    #: The folder with o1-crab/ and o1-pulsar03/, if there is one.
    o1: Path | None = None

    @contextlib.contextmanager
    def figure(self, name, panels=1, **labels):
        """Axes to draw on, which are saved as ``name``.png."""
        with mpl.rc_context({"font.size": 9, "legend.frameon": False, "axes.formatter.use_mathtext": True}):
            figure = Figure(figsize=(4.0 + 1.6 * panels, 3.5), layout="constrained")
            axes = figure.subplots(1, panels, subplot_kw=labels)
            yield axes
            self.images.mkdir(parents=True, exist_ok=True)
            figure.savefig(self.images / f"{name}.png", dpi=120, metadata={"Software": None})


@dataclass(frozen=True)
class Row:
    """A row of the table. ``holds`` is whether ``check`` is true; a row that was skipped has neither."""

    quantity: str
    paper: str
    ours: str
    remark: str = ""
    check: str = ""
    holds: bool | None = None


def skipped(quantity, paper, reason):
    return Row(quantity, paper, "skipped", reason)


def pulsar(name):
    return nbdask.read_par(Path(__file__).parent / "pulsars" / f"{name}.par")


def isotropic(rng, h0=1.0):
    """The amplitude of a signal with this h₀ and an isotropic orientation."""
    angles = rng.uniform(-1, 1), rng.uniform(-math.pi / 4, math.pi / 4), rng.uniform(0, 2 * math.pi)
    return nbdask.Amplitude(h0, *angles)


def within(ours, expected, tolerance):
    return abs(ours / expected - 1) <= tolerance


def figures(value, count=3):
    """A number as the paper prints it: 5.28e6, 0.63, 33."""
    digits, _, exponent = f"{value:.{count}g}".partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits
