"""The frequency range that a search needs, and its Doppler and spin-down shifts at a detector."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from nbdask.arrays import Floats
from nbdask.timing.offsets import TimingRegion
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.spin_region import SpinRegion
from nbdask.timing.template import Template

#: The full width in Hz that is searched, or simulated, unless another is given.
DEFAULT_BAND = 0.02
#: A region is covered by so many rectangles, each for a part of its range of ḟ.
_RECTANGLES = 1024


@dataclass(frozen=True)
class Band:
    """Signals of phase f·(τ + δλ·τ² + δμ·τ³) cycles, with f from ``low`` to ``high`` Hz. See `Template`."""

    phase_model: PhaseModel
    low: float
    high: float
    #: The least and the greatest δλ, 1/s.
    lambda_offsets: tuple[float, float] = (0.0, 0.0)
    #: The least and the greatest δμ, 1/s².
    mu_offsets: tuple[float, float] = (0.0, 0.0)
    #: The other timing solutions that are searched, if any.
    timing: TimingRegion | None = None
    #: The part of these ranges that holds the signals, if that is not all of them.
    region: SpinRegion | None = field(default=None, kw_only=True)

    @classmethod
    def of_region(cls, region: SpinRegion, low: float, high: float) -> "Band":
        """The least band that holds the region from ``low`` to ``high`` Hz."""
        band = cls(region.phase_model, low, high, region=region)
        lambdas, mus = ((float(each.min()), float(each.max())) for each in band.rectangles())
        return replace(band, lambda_offsets=lambdas, mu_offsets=mus)

    @property
    def centre(self) -> float:
        """The middle of the frequency range, in Hz."""
        return (self.low + self.high) / 2

    @property
    def ranges(self) -> Floats:
        """A row with the least and the greatest value of each field of a `Template`."""
        return np.array([(self.low, self.high), self.lambda_offsets, self.mu_offsets])

    @property
    def corners(self) -> Template:
        """An array of the templates at the corners of the region."""
        return Template(*np.transpose(list(product(*self.ranges))))

    def rectangles(self) -> Floats:
        """Rectangles that cover the `region`. The axes are δλ and δμ, the rectangle, and its two ends."""
        assert self.region is not None
        own = self.at(self.region.phase_model)
        along = (np.arange(_RECTANGLES)[:, None] + [0, 1]) / _RECTANGLES
        corners = self.region.templates(
            np.reshape([own.low, own.high], (2, 1, 1)), along[:, None, None], [[0], [1]]
        )
        values = corners.at(own.phase_model, self.phase_model).point[1:].reshape(2, _RECTANGLES, -1)
        return np.stack([values.min(axis=2), values.max(axis=2)], axis=2)

    def draw(self, frequency: Floats, rng: np.random.Generator) -> Template:
        """A signal at each frequency. Its λ is uniform in its range, and so is its μ at that λ."""
        if self.region is None:
            return Template(frequency, *(rng.uniform(a, b, len(frequency)) for a, b in self.ranges[1:]))
        other = self.region.phase_model
        there = Template(frequency, *self.ranges[1:].mean(axis=1)).at(self.phase_model, other).frequency
        drawn = self.region.templates(there, *rng.random((2, len(frequency)))).at(other, self.phase_model)
        return Template(frequency, *np.clip(drawn.point[1:], self.ranges[1:, :1], self.ranges[1:, 1:]))

    def with_ranges(self, ranges: Floats) -> "Band":
        """The band of all the templates within these `ranges`."""
        (low, high), lambdas, mus = map(tuple, ranges.tolist())
        return Band(self.phase_model, low, high, lambdas, mus, self.timing)

    def about(self, tau: float) -> "Band":
        """The least region that holds `Template.about` of every template in this one."""
        return self._holding(self.corners.about(tau))

    def at(self, other: PhaseModel) -> "Band":
        """The least region about another reference time that holds every signal of this one."""
        moved = self._holding(self.corners.at(self.phase_model, other))
        return replace(moved, phase_model=other, region=self.region)

    def _holding(self, templates: Template) -> "Band":
        return self.with_ranges(np.c_[templates.point.min(axis=1), templates.point.max(axis=1)])

    def drift(self, tau: float) -> float:
        """The greatest relative change of a template's frequency within ``tau`` of the reference time."""
        return 2 * tau * max(map(abs, self.lambda_offsets)) + 3 * tau**2 * max(map(abs, self.mu_offsets))

    def doppler_factors(self, gps: Floats, detector: str) -> tuple[Floats, Floats]:
        """At each time, the least and the greatest ratio of the received frequency to f."""
        tau, (least, greatest) = self.phase_model.tau(gps, detector), self._rates(gps, detector)
        corners = product(self.lambda_offsets, self.mu_offsets)
        ratios = [Template(1.0, *offsets).frequency_at(tau) for offsets in corners]
        return least * np.min(ratios, axis=0), greatest * np.max(ratios, axis=0)

    def received(self, gps: Floats, detector: str) -> tuple[Floats, Floats]:
        """At each time, the lowest and the highest frequency at the detector, Hz."""
        least, greatest = self.doppler_factors(gps, detector)
        return self.low * least, self.high * greatest

    def _rates(self, gps: Floats, detector: str) -> tuple[Floats, Floats]:
        """The least and the greatest `PhaseModel.rate` of the timing solutions."""
        model, rate = self.phase_model, self.phase_model.rate(gps, detector)
        if not (timing := self.timing):
            return rate, rate
        least, greatest = rate - timing.doppler_change, rate + timing.doppler_change
        if (shift := timing.doppler_shift) is None:
            return least, greatest
        isolated = replace(model, pulsar=replace(model.pulsar, orbit=None)).rate(gps, detector)
        return np.maximum(least, isolated - shift), np.minimum(greatest, isolated + shift)
