"""Explain a coherent search's outlier as a signal that is always there, but does not keep its phase."""

from typing import Any

from nbdask.candidates.records import Check
from nbdask.candidates.semicoherent import vetoes
from nbdask.candidates.semicoherent.ladder import KEPT_POWER, climb
from nbdask.physics.constants import DAY
from nbdask.statistics.atoms import Atoms
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.timing.phase_model import PhaseModel

#: A rung must have this many segments to show that the signal is there all the time.
_FEWEST_SEGMENTS = 4


def explain_wandering(
    peak: Atoms, phase_model: PhaseModel, in_window: float
) -> tuple[list[Check], dict[str, Any]]:
    """A check that gives the coherence time, and the candidate's key ``coherence``.

    Both are empty if the signal keeps its phase, if it fades, or if ``in_window``, the 2F of the best
    transient, is as good.
    """
    ladder = climb(peak, Segments((float(peak.gps.min()),), (float(peak.gps.max()),)))
    longest = ladder.longest
    divided = [each for each in ladder.rungs if len(each.segments) >= _FEWEST_SEGMENTS]
    shown = max(divided, key=lambda each: each.log_evidence, default=longest)
    if in_window > KEPT_POWER * ladder.best.sums.power:
        return [], {}
    if len(longest.segments) == 1 or vetoes.growth(shown.sums).outcome == "vetoed":
        return [], {}
    numbers = ladder.to_json(phase_model)
    summary = (
        f"It is present throughout, and keeps its phase for {numbers['coherence_time'] / DAY:.2g} days. In "
        f"segments of that length its SNR is {numbers['snr']:.1f}, at {numbers['frequency']:.7f} Hz."
    )
    return [Check("wandering", "passed", summary, {"coherence_time": numbers["coherence_time"]})], {
        "coherence": numbers
    }
