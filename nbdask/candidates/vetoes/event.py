"""What every veto is given."""

from dataclasses import dataclass, field
from functools import cached_property

from nbdask.arrays import Floats
from nbdask.candidates.imperfect_signal import ImperfectSignal, fit_imperfect_signal
from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
from nbdask.physics.calibration import EXACT, Calibration
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import Atoms
from nbdask.statistics.statistic import Statistic


@dataclass(frozen=True)
class Criteria:
    """What all the candidates of a search are tested against."""

    statistic: Statistic
    region: Band
    #: Values of the statistic: the threshold that decides, and the threshold for Gaussian noise.
    threshold: float
    gaussian: float
    line_lists: tuple[LineList, ...]
    #: For the intervals of the amplitudes.
    calibration: Calibration = field(default=EXACT, kw_only=True)


@dataclass(frozen=True, eq=False)
class Event:
    """A template above the threshold, with its data."""

    observation: Observation
    #: The atoms at the greatest 2F. That may be just outside the region: a signal on its edge is a good
    #: signal.
    peak: Atoms
    #: The statistic at the grid point.
    value: float
    criteria: Criteria
    _evidence: dict[tuple[str, ...], float] = field(default_factory=dict, init=False)

    @property
    def needed(self) -> float:
        """The fraction of its power that the event must keep to stay above the threshold."""
        return self.criteria.threshold / self.value

    @cached_property
    def received(self) -> Floats:
        """The signal's frequency at each detector in each time bin, in Hz."""
        return self.peak.received(self.observation.phase_model)

    @cached_property
    def signals(self) -> list[ImperfectSignal]:
        """The imperfect signals that fit the peak and its sidelobes, best first."""
        return fit_imperfect_signal(self.peak)

    @cached_property
    def calibrated_signal(self) -> ImperfectSignal:
        """The best imperfect signal if every detector is calibrated correctly."""
        return (
            self.signals[0]
            if len(self.peak.detectors) == 1
            else fit_imperfect_signal(self.peak, calibrated=True)[0]
        )

    def signal_evidence(self, detectors: tuple[str, ...]) -> float:
        """The ln Bayes factor of the best imperfect signal in these detectors alone."""
        if detectors == self.peak.detectors:
            return self.signals[0].evidence
        if detectors and detectors not in self._evidence:
            self._evidence[detectors] = fit_imperfect_signal(self.peak.only(detectors))[0].evidence
        return self._evidence.get(detectors, 0.0)
