"""The pulsars of a campaign taken together: which of them enter, their result, and that result in words."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import erfa
import numpy as np
from toolz import groupby

from nbdask.campaign.rows import Row
from nbdask.errors import InputError
from nbdask.inference.coherence import is_incoherent
from nbdask.inference.ensemble import FEWEST, EllipticityLikelihood, combined_p_value, mean_ellipticity
from nbdask.pipeline.folder import ResultsFolder
from nbdask.pipeline.result import targeted_inputs
from nbdask.pipeline.result_files import open_result
from nbdask.report.text import percent, probability

#: Two searches are of one pulsar if their positions are within this many radians, and their frequencies
#: within this many 1/T and this fraction of the spin-down between their epochs.
_SAME_POSITION, _SAME_BINS, _SAME_SPINDOWN = 1e-3, 2.0, 0.1
#: A sentence names this many pulsars.
_NAMED = 10


@dataclass(frozen=True)
class Ensemble:
    """The result of a campaign's pulsars together. A number that needs more pulsars than there are is None.

    Attributes
    ----------
    p_value : float or None
        The chance that noise gives the ``pulsars`` targeted results that are so loud together.
    ln_bayes_factor : float or None
        Of ellipticities that follow an exponential distribution, against noise.
    mean_ellipticity_limit, confidence : float or None
        The upper limit on the mean of that distribution, and its credibility.
    pulsars : tuple of str
        The names of the searches that enter.
    without_distance : tuple of str
        Those of them that enter only the p-value.
    significant_alone : tuple of str
        Those of them whose own targeted result is significant.
    left_out : tuple of (str, str)
        The name of each other search, and the reason.
    """

    p_value: float | None
    ln_bayes_factor: float | None
    mean_ellipticity_limit: float | None
    confidence: float | None
    pulsars: tuple[str, ...]
    without_distance: tuple[str, ...]
    significant_alone: tuple[str, ...]
    left_out: tuple[tuple[str, str], ...]

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"left_out": [{"name": name, "reason": why} for name, why in self.left_out]}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        numbers = ("p_value", "ln_bayes_factor", "mean_ellipticity_limit", "confidence")
        values: dict[str, Any] = {key: content[key] and float(content[key]) for key in numbers}
        for key in ("pulsars", "without_distance", "significant_alone"):
            values[key] = tuple(map(str, content[key]))
        left_out = tuple((str(each["name"]), str(each["reason"])) for each in content["left_out"])
        return cls(**values, left_out=left_out)

    def sentences(
        self, shown: Callable[[str], str] = str, named: Callable[[str], str] = str
    ) -> Iterator[str]:
        """``shown`` typesets our own numbers, and ``named`` escapes the sentences that have names."""
        if self.p_value is None:
            yield f"There is no result, because fewer than {FEWEST} pulsars can be used."
        else:
            yield shown(f"Together, {len(self.pulsars)} pulsars have p {probability(self.p_value)}.")
        if self.mean_ellipticity_limit and self.confidence:
            yield shown(
                f"For exponentially distributed ellipticities, ln B = {self.ln_bayes_factor:.1f}, and the "
                f"mean is under {self.mean_ellipticity_limit:.2e} at {percent(self.confidence)} credibility."
            )
        if self.p_value is not None and self.without_distance:
            yield named(f"For want of a distance, only the p-value has {_listed(self.without_distance)}.")
        if self.p_value is not None and self.significant_alone:
            yield named(f"It includes what is significant alone: {_listed(self.significant_alone)}.")
        for reason, own in groupby(1, self.left_out).items():
            yield named(f"Left out because {reason}: {_listed([name for name, _ in own])}.")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


@dataclass(frozen=True, eq=False)
class _Member:
    row: Row
    #: For `combined_p_value`.
    tests: tuple[float, float | None, int]
    #: None without a distance.
    likelihood: EllipticityLikelihood | None
    #: Its right ascension, declination, frequency, spin-down, reference time and span.
    signal: tuple[float, ...]


def has_ensemble(rows: Sequence[Row]) -> bool:
    """Whether several pulsars have a targeted result."""
    return len({row.name for row in rows if row.targeted_h0_limit}) >= FEWEST


def ensemble_of(rows: Sequence[Row], folder: ResultsFolder) -> Ensemble | None:
    """From the searches' own folders."""
    if not has_ensemble(rows):
        return None
    found = [_member(row, folder) for row in rows]
    members = _one_for_each_pulsar([each for each in found if isinstance(each, _Member)])
    left_out = [
        (row.label, each if isinstance(each, str) else "another search is of the same pulsar")
        for row, each in zip(rows, found, strict=True)
        if each not in members
    ]
    kept = [each for each in found if isinstance(each, _Member) and each in members]
    likelihoods = [each.likelihood for each in kept if each.likelihood]
    confidence = max(each.row.confidence or 0 for each in kept) if len(likelihoods) >= FEWEST else None
    ln_bayes_factor, limit = mean_ellipticity(likelihoods, confidence) if confidence else (None, None)
    return Ensemble(
        combined_p_value([each.tests for each in kept]) if len(kept) >= FEWEST else None,
        ln_bayes_factor,
        limit,
        confidence,
        tuple(each.row.label for each in kept),
        tuple(each.row.label for each in kept if not each.likelihood),
        tuple(each.row.label for each in kept if each.row.targeted_significant),
        tuple(left_out),
    )


def _member(row: Row, folder: ResultsFolder) -> _Member | str:
    """Or else the reason to leave it out."""
    if not row.targeted_h0_limit:
        return "there is no targeted result" if row.is_finished else "the search did not finish"
    if row.targeted_spoilt:
        return "a line contaminates the data"
    if is_incoherent(row.targeted_ln_bayes_factor or 0, row.targeted_ln_odds_coherent):
        return "the data hold a disturbance on which the detectors disagree"
    if row.targeted_may_lose_phase:
        return "the timing may not keep phase"
    try:
        result = open_result(folder / row.folder)
        part, likelihood, priors = targeted_inputs(result)
    except InputError:
        return "its results folder is damaged"
    if result["settings"]["harmonic"] != 2:
        return "the search is not at twice the rotation frequency"
    targeted, own = result["targeted"], None
    if targeted["ellipticity"]:
        ratio = targeted["h0_limit"] / targeted["ellipticity"]
        own = EllipticityLikelihood.of(likelihood, ratio, priors.orientation_prior, priors.calibration)
    tests = targeted["p_value"], targeted["p_off_source"], targeted["off_source_trials"]
    position = result["pulsar"]["ra"], result["pulsar"]["dec"]
    spin = targeted["frequency"], targeted["spindown"], part["reference_gps"], part["span"]
    return _Member(row, tests, own, (*position, *spin))


def _one_for_each_pulsar(members: Sequence[_Member]) -> set[_Member]:
    """A pulsar has one ellipticity, and its searches may share data. The one with the most data is kept.

    The choice must not depend on the results, or the p-value would not be uniform.
    """
    kept, signals = set(), np.empty((0, 6))
    for each in sorted(members, key=lambda each: (-(each.row.seconds or 0), each.row.folder)):
        (ra, dec, frequency, spindown, gps, span), others = each.signal, signals.T
        drift = spindown * (others[4] - gps)
        reach = _SAME_BINS / np.minimum(span, others[5]) + _SAME_SPINDOWN * np.abs(drift)
        is_near = erfa.seps(ra, dec, others[0], others[1]) < _SAME_POSITION
        if not np.any(is_near & (np.abs(others[2] - frequency - drift) < reach)):
            kept.add(each)
            signals = np.vstack([signals, each.signal])
    return kept
