"""Checks that veto nothing, but warn that a candidate's parameters may be wrong."""

from collections.abc import Sequence

import numpy as np

from nbdask.arrays import Floats
from nbdask.atoms import Atoms
from nbdask.followup.imperfect_signal import ImperfectSignal
from nbdask.followup.records import Check
from nbdask.followup.refinement import Surface
from nbdask.io.sources.band import Band
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.timing.template import Template

#: A peak outside the region, or an imperfect signal, counts if its 2F is greater by this factor and amount.
#: Three more free parameters give 20 by chance once in 6,000 times.
_OUTSIDE_FACTOR, CHANCE_GAIN = 1.1, 20.0
#: An axis is named if the peak is this fraction as far outside on it, in phase, as on the worst one. The loss
#: goes as the square, so a nearer one causes under a tenth of it.
_NAMED = 0.3
#: The rms of τ, τ² and τ³ from −1 to 1, without the part that the lower powers can fit.
_RMS = np.sqrt([1 / 3, 4 / 45, 4 / 175])
_AXES = (
    ("f", "Hz", "--band or --frequency"),
    ("ḟ", "Hz/s", "--spindown"),
    ("f̈", "Hz/s²", "--second-spindown"),
)
#: A sidelobe is nearly as good if the odds against it are under e³ = 20 to 1.
_SIDELOBE_LOG_ODDS = 3.0


def is_much_louder(two_f: float, other: float) -> bool:
    """Whether two fits of one event differ by far more than chance would give."""
    return two_f >= _OUTSIDE_FACTOR * other + CHANCE_GAIN


def beyond_region(inside: Atoms, peak: Atoms, region: Band) -> list[Check]:
    """``inside`` is the highest peak within the region, and ``peak`` the highest of all."""
    phases = _RMS / Surface.of(peak).steps
    return outside_region("2F", inside.two_f, peak.two_f, peak.template, phases, region)


def outside_region(
    name: str,
    inside: float,
    peak: float,
    template: Template,
    phases: Floats,
    region: Band,
    scatter: float = 1.0,
) -> list[Check]:
    """The quantity ``name`` is ``inside`` within the region, and ``peak`` at ``template``.

    ``phases`` are in proportion to the rms phase of a unit change of f, λ and μ. ``scatter`` widens the
    margin.
    """
    if peak < _OUTSIDE_FACTOR * inside + CHANCE_GAIN * scatter:
        return []
    phase_model, point = region.phase_model, template.point
    distances = np.abs(point - np.clip(point, *region.ranges.T)) * phases
    if not distances.any():
        return []
    values = template.frequency, template.spindown(phase_model), template.second_spindown(phase_model)
    named = [(*_AXES[n], values[n]) for n in range(3) if distances[n] > _NAMED * distances.max()]
    where = " and ".join(
        f"{symbol} = {value:{'.9f' if symbol == 'f' else '.6g'}} {unit}" for symbol, unit, _, value in named
    )
    options = [option for _, _, option, _ in named]
    summary = (
        f"{name} rises from {inside:.1f} to {peak:.1f} outside the searched region, at {where}, so "
        f"the parameters given are biased. Widen the search with {' and '.join(options)}."
    )
    numbers = {
        "twoF": peak,
        **dict(zip(("frequency", "spindown", "second_spindown"), values, strict=True)),
        "axes": [symbol for symbol, *_ in named],
        "options": options,
    }
    return [Check("region", "passed", summary, numbers)]


def fluctuating(peak: Atoms, signal: ImperfectSignal) -> list[Check]:
    """An ideal signal's free parameters can absorb enough of a jump or a slow drift to pass the vetoes."""
    if not is_much_louder(2 * signal.evidence, peak.two_f):
        return []
    fraction = peak.two_f / (2 * signal.evidence)
    summary = (
        f"An ideal signal explains only {fraction:.0%} of its power. Its phase or amplitude changes, so the "
        "amplitude given is too low, and the intervals are too narrow."
    )
    return [Check("fluctuation", "passed", summary, {"explained": fraction})]


def ambiguous_sidelobe(peak: Atoms, signals: Sequence[ImperfectSignal]) -> list[Check]:
    """``signals`` are the fits at each sidelobe, best first. They leave each detector's calibration free."""
    fits = [(each.evidence, each.frequency_offset(peak.template)[0]) for each in signals]
    own = [each for each in fits if abs(each[1]) < SIDEREAL_FREQUENCY / 2]
    others = [each for each in fits if each not in own]
    if not (own and others) or (odds := own[0][0] - others[0][0]) > _SIDELOBE_LOG_ODDS:
        return []
    frequency = peak.template.frequency + others[0][1]
    summary = (
        f"A sidereal sidelobe at {frequency:.7f} Hz fits about as well if the detectors' calibration is left "
        "free, so it may be the true frequency."
    )
    return [Check("sidelobe", "passed", summary, {"frequency": frequency, "ln_odds_against": odds})]
