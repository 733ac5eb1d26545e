"""The vetoes of a semi-coherent candidate, other than those for lines. None of them needs its phase."""

import math
from dataclasses import replace

import numpy as np

from nbdask.arrays import Floats
from nbdask.candidates.records import Check
from nbdask.candidates.semicoherent.sums import Sums
from nbdask.candidates.vetoes.detectors import CALIBRATION_RESIDUAL
from nbdask.candidates.vetoes.residual import FALSE_DISMISSAL, chi_squared_test
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.statistics.noise import p_value

#: The parts of the time that must all hold the signal, as in a coherent search.
_PARTS = 4
_SIDELOBES = SIDEREAL_FREQUENCY * np.arange(-4, 5)
#: The fraction of the power that may be left as χ². A power that differs by 60% rms between the parts leaves
#: 0.3². The loss to a wandering phase, and the response to one polarisation, both differ between them.
_GROWTH_RESIDUAL = 0.1
#: The local noise is measured from this many bins of 1/T away, where a signal's own leakage is under 1%, up
#: to the second number.
_NEAREST_BIN, _FARTHEST_BIN = 4, 48
#: The other detectors should have seen a signal if they fall short by this many standard deviations (a chance
#: of 1e-3), even if they respond to its polarisation with only this fraction of the power.
_MISSED, _LEAST_RESPONSE = 3.1, 0.5


def detectors(peak: Sums) -> Check:
    """In each segment, one signal must fit all the detectors.

    A detector with the wrong calibration can make a sidereal sidelobe look like a good signal. So the peak
    must also fit about as well as any sidelobe does in the detectors one by one.
    """
    name, own = "detectors", {each: peak.of_detector(each) for each in peak.atoms.detectors}
    if len(own) < 2:
        return Check(name, "not applicable", "There is one detector.", {})
    powers = {key: float(np.sum(each.two_f - each.freedoms)) for key, each in own.items()}
    freedom = int(sum(each.freedoms.sum() for each in own.values()) - peak.freedoms.sum())
    if freedom <= 0:
        return Check(name, "not applicable", "No segment has data from two detectors.", {})
    power = max(sum(powers.values()), 0.0)
    expected = {key: power * each.exposures.sum() / peak.exposures.sum() for key, each in own.items()}
    told = "SNR² is " + ", ".join(f"{powers[key]:.0f} in {key} ({expected[key]:.0f} expected)" for key in own)
    apart = np.sum([each.spectra(_SIDELOBES).sum(axis=1) for each in own.values()], axis=0)
    left = float(apart.max() - peak.two_f.sum())
    numbers = {"squared_snr": powers, "expected_squared_snr": expected}
    check = chi_squared_test(name, told, left, freedom, CALIBRATION_RESIDUAL * power, numbers)
    if check.outcome != "vetoed":
        return check
    *quiet, loud = sorted(own, key=powers.__getitem__)
    if _has_trace(own[loud]) and not any(_has_trace(own[each]) for each in quiet):
        # A weak signal may leave no trace by chance, so the others' power must also be too low for it.
        others = _without(peak, loud)
        wanted = _LEAST_RESPONSE * float(others.weights @ (others.exposures * _power_per_exposure(own[loud])))
        if wanted - others.power > _MISSED * math.sqrt(others.noise_variance + 4 * max(wanted, 0)):
            summary = f"Only {loud} has it, and {' and '.join(quiet)} should have seen it. {check.summary}"
            return replace(check, summary=summary, instrumental=True)
        return check
    frequency = peak.atoms.template.frequency + float(_SIDELOBES[apart.argmax()])
    odd = _disagreeing(peak.moved(replace(peak.atoms.template, frequency=frequency)))
    summary = f"{odd} disagrees with {' and '.join(each for each in own if each != odd)}. {check.summary}"
    return replace(
        check, summary=summary, numbers=check.numbers | {"disagreeing_detector": odd, "frequency": frequency}
    )


def _without(sums: Sums, detector: str) -> Sums:
    return sums.only((np.array(sums.atoms.detectors) != detector)[:, None])


def _disagreeing(sums: Sums) -> str:
    """The detector without which the others agree best. Of two, it is the less sensitive one."""
    names = sums.atoms.detectors
    if len(names) == 2:
        return names[int(sums.atoms.weights.sum(axis=1).argmin())]
    return max(names, key=lambda each: _without(sums, each).two_f.sum() + sums.of_detector(each).two_f.sum())


def _has_trace(sums: Sums) -> bool:
    scales = np.sort(np.repeat(2 * sums.weights, sums.freedoms // 2))[::-1]
    return bool(p_value(sums.weights @ sums.two_f, np.r_[scales, 0, 0]) < FALSE_DISMISSAL)


def _power_per_exposure(sums: Sums) -> Floats:
    """Of each segment. A segment without data counts as having no signal."""
    return (sums.two_f - sums.freedoms) / np.where(sums.exposures > 0, sums.exposures, np.inf)


def growth(peak: Sums) -> Check:
    """The power must be spread over the time as the sensitivity is.

    For a χ² of ν degrees of freedom and non-centrality ρ², √(χ² − ν/2) has about the mean √(ρ² + ν/2) and the
    variance 1.
    """
    exposures = peak.exposures
    part = ((np.cumsum(exposures) - exposures / 2) / exposures.sum() * _PARTS).astype(int)
    starts = np.flatnonzero(np.diff(part, prepend=-1))
    values, freedoms, fractions = (
        np.add.reduceat(each, starts) for each in (peak.two_f, peak.freedoms, exposures / exposures.sum())
    )
    power = max(float(np.sum(values - freedoms)), 1.0)
    means = np.sqrt(np.outer(np.linspace(0.2, 1.5, 261) * power, fractions) + freedoms / 2)
    left = float(np.sum((np.sqrt(np.maximum(values - freedoms / 2, 0)) - means) ** 2, axis=1).min())
    told = "SNR² in successive parts of the time is " + ", ".join(f"{each:.0f}" for each in values - freedoms)
    numbers = {"squared_snr": (values - freedoms).tolist(), "fractions": fractions.tolist()}
    return chi_squared_test("growth", told, left, len(starts) - 1, _GROWTH_RESIDUAL * power, numbers)


def local_noise(peak: Sums, length: float, excess: float) -> Check:
    """The candidate must stand out of the noise beside it. ``excess`` is its statistic over the threshold."""
    atoms, counts = peak.atoms, np.diff(peak.starts, append=len(peak.atoms.tau))
    # Atoms of a length t show the frequencies within 1/(2t).
    farthest = (
        min(_FARTHEST_BIN, int(length / 2 / np.median(np.diff(atoms.tau)))) if len(atoms.tau) > 1 else 0
    )
    bins = np.arange(_NEAREST_BIN, farthest)
    if not len(bins):
        return Check("local noise", "not applicable", "The segments have too few samples for this test.", {})
    amplitudes = peak.whitenings.swapaxes(1, 2) @ peak.whitenings @ peak.add(atoms.projections)[..., None] / 2
    fitted = (atoms.matrices @ np.repeat(amplitudes, counts, axis=0))[..., 0]
    rest = replace(peak, atoms=replace(atoms, projections=atoms.projections - fitted))
    mean = float(peak.weights @ peak.freedoms)
    level = float(np.mean(rest.spectra(np.r_[-bins, bins] / length) @ peak.weights)) / mean
    # Gaps and the antenna patterns leave fewer independent frequencies than there are bins.
    weights = atoms.weights.sum(axis=0)
    filled = (
        peak.exposures @ (peak.exposures**2 / np.add.reduceat(weights**2, peak.starts)) / peak.exposures.sum()
    )
    duty = min(1.0, float(filled * np.median(np.diff(atoms.tau))) / length)
    error = math.sqrt(peak.noise_variance / max(len(bins) * duty, 1)) / mean
    limit = max(excess, 1 + 3 * error)
    summary = (
        f"The noise within {farthest / length * 1e6:.0f} µHz has {level:.2f} ± {error:.2f} times the usual "
        f"power; the limit is {limit:.2f}."
    )
    numbers = {"level": level, "error": error, "limit": limit}
    return Check("local noise", "vetoed" if level > limit else "passed", summary, numbers)
