"""Whether a high 2F at the par file's values is a signal: the coherent odds, and the same data off source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nbdask.arrays import Floats
from nbdask.atoms import Atoms
from nbdask.inference.posterior import Harmonic, Posterior
from nbdask.io.sources.band import Band
from nbdask.io.sources.coverage import Coverage
from nbdask.search.observation import Observation
from nbdask.search.settings import Settings

#: Odds above this are decisive, for or against. For a disturbance that follows the prior, chance gives them
#: less than once in so many tries. workflows/measure_targeted.py measures the rate for tones.
DECISIVE = 30.0
#: So many points give one detector's limit to about 0.5%.
_POINTS = 2**13


def detector_posteriors(harmonics: Sequence[Harmonic], settings: Settings) -> dict[str, Posterior]:
    """The posterior from each detector's data alone."""

    def own(detector: str) -> list[Harmonic]:
        held = (each for each in harmonics if detector in each.likelihood.detectors)
        return [replace(each, likelihood=each.likelihood.only(detector)) for each in held]

    detectors = sorted({name for each in harmonics for name in each.likelihood.detectors})
    priors = settings.orientation_prior, settings.calibration
    return {name: Posterior(own(name), *priors, _POINTS) for name in detectors}


def ln_odds_coherent(ln_bayes_factor: float, detectors: dict[str, Posterior], h0_max: float) -> float | None:
    """ln B/Π(1 + B_detector): one signal in all detectors, against noise or anything independent in each."""
    if len(detectors) < 2:
        return None
    return ln_bayes_factor - sum(
        float(np.logaddexp(0, each.ln_bayes_factor(h0_max))) for each in detectors.values()
    )


def is_incoherent(ln_bayes_factor: float, ln_odds: float | None) -> bool:
    """Whether something independent in each detector decisively beats both noise and one signal in all."""
    if ln_odds is None:
        return False
    return bool(ln_bayes_factor - ln_odds - np.logaddexp(0, ln_bayes_factor) > math.log(DECISIVE))


def off_source_two_f(observation: Observation, atoms: Atoms) -> Floats:
    """2F at wrong frequencies, 1/T apart, as far on each side as the data and the atoms reach."""
    frequency = atoms.template.frequency
    band = Band(observation.phase_model, frequency, frequency)
    lows, highs = np.transpose(
        [Coverage.of(each.weighted.series).held_range(band) for each in observation.streams]
    )
    offsets, values = atoms.spectrum(max(frequency - lows.max(), highs.min() - frequency, 0), density=1)
    return values[(offsets != 0) & (offsets > lows.max() - frequency) & (offsets < highs.min() - frequency)]


def off_source_p(two_f: float, off_source: Floats) -> float | None:
    """The fraction of the trials, the one on source included, that are at least as loud as that one."""
    return (1 + int(np.sum(off_source >= two_f))) / (1 + len(off_source)) if len(off_source) else None


@dataclass(frozen=True)
class Significance:
    """The three tests of the targeted result. All must agree before it is called significant."""

    #: For one trial in Gaussian noise.
    p_value: float
    #: None if there is no off-source trial.
    p_off_source: float | None
    off_source_trials: int
    #: None for one detector.
    ln_odds_coherent: float | None
    #: Whether a vetoed candidate or a listed line reaches this frequency.
    spoilt: bool

    def doubt(self, p_threshold: float) -> str | None:
        """Why a p-value under the threshold is not enough. None if it is, or if it is not under it."""
        if self.p_value > p_threshold:
            return None
        if self.spoilt:
            return "a line or a vetoed candidate reaches this frequency"
        if self.p_off_source is None:
            return "the data hold no other frequency to compare it with"
        if not self.stands_out(p_threshold):
            return "the same data are often as loud at wrong frequencies"
        if self.ln_odds_coherent is None:
            return "one detector cannot tell it from a disturbance"
        if self.ln_odds_coherent < math.log(DECISIVE):
            return "noise, or a disturbance in a detector, is not ruled out"
        return None

    def stands_out(self, p_threshold: float) -> bool:
        """With few off-source trials, the most that can be asked is to be louder than them all."""
        return (self.p_off_source or 0) <= max(p_threshold, 1 / (self.off_source_trials + 1))

    def is_significant(self, p_threshold: float) -> bool:
        return self.p_value <= p_threshold and self.doubt(p_threshold) is None
