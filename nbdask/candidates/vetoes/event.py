"""What every veto is given."""

from dataclasses import dataclass

from nbdask.io.line_lists import LineList
from nbdask.io.sources.band import Band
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

    @property
    def needed(self) -> float:
        """The fraction of its power that the event must keep to stay above the threshold."""
        return self.criteria.threshold / self.value
