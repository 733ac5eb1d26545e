"""The targeted result: 2F and the Bayesian limit for a signal that follows the par file exactly."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats
from nbdask.atoms import Atoms, compute_atoms
from nbdask.errors import InputWarning
from nbdask.followup.records import SubBands
from nbdask.inference.coherence import (
    DECISIVE,
    Significance,
    detector_posteriors,
    is_incoherent,
    ln_odds_coherent,
    off_source_p,
    off_source_two_f,
)
from nbdask.inference.contamination import Contamination, find_contamination
from nbdask.inference.depth import noise_density
from nbdask.inference.dual_harmonic import DualHarmonic, dual_harmonic
from nbdask.inference.injection import Injection, compare, injected_amplitudes
from nbdask.inference.likelihood import Likelihood
from nbdask.inference.limits.injections import kept_by_cleaning
from nbdask.inference.limits.star import Star, star_of
from nbdask.inference.posterior import LONG_TAIL, PARAMETERS, Harmonic, Marginals, Posterior
from nbdask.inference.student import student_likelihood
from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.physics.orientation import ISOTROPIC
from nbdask.physics.polarisation import Amplitude
from nbdask.search.graph import Scan, slice_holding, whole
from nbdask.search.observation import Observation, observe
from nbdask.search.region import is_directed
from nbdask.search.rotation_band import RotationBand
from nbdask.search.settings import Settings
from nbdask.statistics.matched_filter import degrees_of_freedom
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.template import Template

#: A prior that leaves out less of the posterior than this changes ln B by less than 0.001.
_NEGLIGIBLE = 1e-3
#: The data contradict ``--orientation`` if they favour an isotropic prior by this factor. With a true prior
#: the chance of that is under its inverse.
_CONTRADICTION = 1000.0
#: A weak signal's loss to the weights is that of one with this 2F, which is about that of a 95% limit.
_TYPICAL_LEVEL = 16.0
#: Above this 2F the cleaning takes a signal for a tone, and measures the weights without it. The intervals
#: on both sides are checked by workflows/measure_posteriors.py.
_TONE_LEVEL = 400.0
#: Student's t claims too much if its Q is this many times that of the whitened data: 10% in a limit.
_OVERCONFIDENT = 1.21
#: Noise gives so low a p-value once in a hundred campaigns of 10,000 pulsars.
_SURELY_NOT_NOISE = 1e-6


@dataclass(frozen=True)
class Bayesian:
    """The result for one prior on the orientation."""

    h0_limit: float
    ln_bayes_factor: float
    #: √Sₙ/h0_limit, in 1/√Hz.
    depth: float
    ellipticity: float | None = None
    Q22: float | None = None
    spindown_ratio: float | None = None


@dataclass(frozen=True, eq=False)
class Targeted:
    """``targeted`` in ``result.json``, and the arrays that go with it."""

    frequency: float
    spindown: float
    twoF: float
    detector_twoF: dict[str, float]
    detector_h0_limit: dict[str, float]
    tests: Significance
    significant: bool
    #: Why a low p-value is not significant.
    doubt: str | None
    confidence: float
    h0_max: float
    #: The fraction of the posterior that lies above ``h0_max``.
    above_h0_max: float
    medians: dict[str, float]
    #: 90% intervals with equal tails.
    intervals: dict[str, list[float]]
    chosen: Bayesian
    #: None unless the chosen prior is ``--orientation``.
    isotropic: Bayesian | None
    likelihood: Likelihood
    marginals: Marginals
    #: The 2F whose ``p_value`` is the threshold.
    threshold: float
    #: Only with ``--targeted``. A search has its vetoes.
    contamination: Contamination | None = None
    injection: Injection | None = None
    #: Of a search that was split at glitches: the folder of the segment that gives this result.
    stretch: str | None = None
    dual_harmonic: DualHarmonic | None = None
    #: Its task returns these, since it may run in another process.
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        hidden = ["chosen", "tests", "likelihood", "marginals", "threshold", "warnings"]
        hidden += ["stretch"] * (not self.stretch)
        plain = {name: each for name, each in vars(self).items() if name not in hidden}
        plain["isotropic"] = self.isotropic and asdict(self.isotropic)
        plain["dual_harmonic"] = self.dual_harmonic and self.dual_harmonic.to_json()
        plain["contamination"] = self.contamination and self.contamination.reason
        plain["injection"] = self.injection and asdict(self.injection)
        return plain | asdict(self.tests) | asdict(self.chosen)

    def status(self, p_threshold: float) -> tuple[str, float]:
        """What a search would call this template, and the p-value that goes with that.

        It is an outlier if it is not significant, but neither noise nor a listed line explains it.
        """
        tests, ln_bayes_factor, dual = self.tests, self.chosen.ln_bayes_factor, self.dual_harmonic
        if self.significant:
            return "signal", tests.p_value
        # The data may contradict a prior on the orientation, and still hold something.
        best = max(ln_bayes_factor, (self.isotropic or self.chosen).ln_bayes_factor)
        is_loud = best > math.log(DECISIVE) or is_incoherent(ln_bayes_factor, tests.ln_odds_coherent)
        # A narrow prior on h₀ lowers every Bayes factor.
        if self.doubt and (is_loud or tests.p_value < _SURELY_NOT_NOISE):
            if tests.stands_out(p_threshold) and not (
                self.contamination and self.contamination.is_instrumental
            ):
                return "outlier", tests.p_value
            return "vetoed", max(tests.p_value, tests.p_off_source or 0)
        if dual and not tests.spoilt:
            p_value = float(scipy.special.chdtrc(8, self.twoF + dual.twoF_1f))
            if p_value <= p_threshold and (
                dual.ln_bayes_factor > math.log(DECISIVE) or p_value < _SURELY_NOT_NOISE
            ):
                return "outlier", p_value
        return "noise", tests.p_value

    @property
    def evidence(self) -> dict[str, Any]:
        """Its sections of the `Evidence`."""
        found, dual = {"likelihood": self.likelihood, "marginals": self.marginals}, self.dual_harmonic
        return found | (
            {"likelihood_1f": dual.likelihood_1f, "dual_marginals": dual.marginals} if dual else {}
        )

    def warn(self) -> None:
        """Give the warnings of its task, and warn of doubtful priors."""
        for message in self.warnings:
            warnings.warn(message, InputWarning, stacklevel=2)
        for name, each in (("targeted", self), ("two-harmonic", self.dual_harmonic)):
            if each and each.above_h0_max > _NEGLIGIBLE:
                ends = (ends[1] for key, ends in each.intervals.items() if key in ("h0", "C21", "C22"))
                if each.h0_max < (needed := LONG_TAIL * max(ends)):
                    message = (
                        f"--h0-max {each.h0_max:g} cuts off {each.above_h0_max:.1%} of the {name} posterior, "
                        "which lowers the Bayes factor. The limit and the intervals ignore the cut. Give an "
                        f"--h0-max above {needed:.2g}."
                    )
                    warnings.warn(message, InputWarning, stacklevel=2)
        against = self.isotropic.ln_bayes_factor - self.chosen.ln_bayes_factor if self.isotropic else 0
        if against > math.log(_CONTRADICTION):
            message = (
                f"The data at the par file's values contradict --orientation: ln B is {against:.1f} higher "
                "without it. Check its angles, and use the isotropic results until then."
            )
            warnings.warn(message, InputWarning, stacklevel=2)


def par_template(band: Band, harmonic: float) -> Template | None:
    """The template of the par file's own values, or None if ``band`` does not hold it."""
    frequency = harmonic * band.phase_model.frequency
    ranges = (band.low - frequency, band.high - frequency), band.lambda_offsets, band.mu_offsets
    held = all(low <= 0 <= high for low, high in ranges)
    return Template(frequency) if held and not is_directed(band.phase_model) else None


def par_signal(pulsar: Pulsar, settings: Settings, reference_gps: float) -> dict[str, float] | None:
    """The frequency and spin-down of a signal that follows the par file, if that predicts them."""
    model, harmonic = PhaseModel(pulsar, reference_gps), settings.harmonic
    values = {"frequency": harmonic * model.frequency, "spindown": harmonic * model.spindown}
    return None if is_directed(model) or settings.r_mode else values


@dataclass(frozen=True, eq=False)
class Request:
    """All that the targeted result needs beside the weighted data."""

    template: Template
    settings: Settings
    star: Star | None = None
    is_contaminated: bool = False
    #: The data as they are read, for Student's t.
    data: Data | None = None
    #: For ``--dual-harmonic``.
    rotation: RotationBand | None = None
    #: The par file's signal at each harmonic, if it has one.
    injected: tuple[Amplitude, ...] = ()
    #: For ``--targeted``.
    lines: tuple[LineList, ...] = ()

    @classmethod
    def of(cls, band: Band, settings: Settings, data: Data, rotation: RotationBand | None) -> Self | None:
        """None if the band does not hold the par file's values."""
        if (template := par_template(band, settings.harmonic)) is None:
            return None
        needed = data if settings.likelihood == "student-t" else None
        injected = injected_amplitudes(band.phase_model, settings)
        return cls(template, settings, star_of(band, settings), False, needed, rotation, injected)


def targeted_result(request: Request | None, scans: Sequence[Scan], sub_bands: SubBands) -> Delayed | None:
    """The `Targeted` result, lazily, from the data of the slice that holds it."""
    if request is None:
        return None
    frequency = request.template.frequency
    request = replace(request, is_contaminated=bool(sub_bands.contaminated[sub_bands.row_of(frequency)]))
    return delayed(analyse, name="integrate-posterior")(
        slice_holding(scans, frequency)[1], whole(request, "priors")
    )


def analyse(observation: Observation, request: Request) -> Targeted:
    settings, phase_model, notes = request.settings, observation.phase_model, list[str]()
    observation, injected = observation.for_emission(settings.emission), request.injected

    def measure(own: Observation, template: Template, data: Data | None) -> tuple[Atoms, Likelihood]:
        atoms = compute_atoms(own, template)
        if data is None or settings.likelihood == "gaussian":
            return atoms, likelihood_at(own, atoms)
        harmonic = template.frequency / phase_model.frequency
        student = student_likelihood(data, phase_model, harmonic, atoms, settings.emission)
        if np.trace(student.matrices.sum(axis=0)) > _OVERCONFIDENT * np.trace(
            Likelihood.of(atoms).matrices.sum(axis=0)
        ):
            notes.append(
                f"The noise at {template.frequency:.4f} Hz is louder than in the rest of its band. Student's "
                "t takes it as white, so its limits are too low. Use --likelihood gaussian."
            )
        return atoms, student

    atoms, likelihood = measure(observation, request.template, request.data)
    level = single_trial_threshold(atoms.matrix, settings.p_threshold)
    contamination = (
        find_contamination(atoms, phase_model, request.lines, level) if settings.targeted else None
    )
    found = infer(
        observation, atoms, likelihood, settings, request.star, request.is_contaminated or bool(contamination)
    )
    injection = compare(injected[0], likelihood, found.medians) if injected and injected[0].h0 else None
    found = replace(found, contamination=contamination, injection=injection)
    if rotation := request.rotation:
        second = observe(rotation.data, rotation.band)
        atoms, likelihood = measure(second, Template(phase_model.frequency), rotation.data)
        notes += second.warnings
        dual = dual_harmonic(found.likelihood, likelihood, atoms, settings, injected)
        found = replace(found, dual_harmonic=dual)
    return replace(found, warnings=tuple(notes))


def infer(
    observation: Observation,
    atoms: Atoms,
    likelihood: Likelihood,
    settings: Settings,
    star: Star | None = None,
    is_contaminated: bool = False,
) -> Targeted:
    template = atoms.template
    priors = dict.fromkeys((settings.orientation_prior, ISOTROPIC))
    harmonics = [Harmonic(likelihood, settings.emission)]
    posteriors = [Posterior(harmonics, each, settings.calibration) for each in priors]
    points = posteriors[0].points
    h0_max = settings.h0_max or max(each.points.default_bound for each in posteriors)
    noise = float(noise_density(observation, template))

    def summary(posterior: Posterior) -> Bayesian:
        limit = posterior.points.limit("h0", settings.confidence)
        implied = star.implications(limit, template.frequency) if star else {}
        return Bayesian(limit, posterior.ln_bayes_factor(h0_max), noise / limit, **implied)

    medians, intervals = points.summary(PARAMETERS)
    chosen, off_source = summary(posteriors[0]), off_source_two_f(observation, atoms)
    detectors = (
        detector_posteriors(harmonics, settings)
        if len(atoms.detectors) > 1
        else {atoms.detectors[0]: posteriors[0]}
    )
    tests = Significance(
        p_value=float(scipy.special.chdtrc(degrees_of_freedom(atoms.matrix), atoms.two_f)),
        p_off_source=off_source_p(atoms.two_f, off_source),
        off_source_trials=len(off_source),
        ln_odds_coherent=ln_odds_coherent(chosen.ln_bayes_factor, detectors, h0_max),
        spoilt=is_contaminated,
    )
    return Targeted(
        frequency=template.frequency,
        spindown=template.spindown(observation.phase_model),
        twoF=atoms.two_f,
        detector_twoF=atoms.detector_two_f,
        detector_h0_limit={
            name: each.points.limit("h0", settings.confidence) for name, each in detectors.items()
        },
        tests=tests,
        significant=tests.is_significant(settings.p_threshold),
        doubt=tests.doubt(settings.p_threshold),
        confidence=settings.confidence,
        h0_max=h0_max,
        above_h0_max=float(points.weights[points.values["h0"] >= h0_max].sum()),
        medians=medians,
        intervals=intervals,
        chosen=chosen,
        isotropic=summary(posteriors[1]) if len(posteriors) > 1 else None,
        likelihood=likelihood,
        marginals=Marginals.of(points),
        threshold=single_trial_threshold(atoms.matrix, settings.p_threshold),
    )


def single_trial_threshold(matrix: Floats, p_value: float) -> float:
    return float(scipy.special.chdtri(degrees_of_freedom(matrix), p_value))


def likelihood_at(observation: Observation, atoms: Atoms) -> Likelihood:
    """It allows for the 1% or so of its amplitude that a weak signal loses by lowering its own weights."""
    if atoms.two_f > _TONE_LEVEL:
        return Likelihood.of(atoms)
    kept = kept_by_cleaning(observation, max(atoms.two_f, _TYPICAL_LEVEL), np.random.default_rng(0))
    return Likelihood.of(atoms).scaled(kept)
