"""What the rest of nbdask needs from a detection statistic. Each signal model is a subclass."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.io.sources.band import Band
from nbdask.physics.orientation import ISOTROPIC, Orientation
from nbdask.search.grid import Grid, make_grids
from nbdask.search.layout import Layout, lay_out
from nbdask.search.observation import Observation
from nbdask.search.resampling import Chunk
from nbdask.search.settings import Settings
from nbdask.statistics import noise
from nbdask.statistics.atoms import Atoms
from nbdask.statistics.injections import Injections
from nbdask.statistics.memory import TaskMemory, coherent_memory
from nbdask.statistics.trials import Trials
from nbdask.timing.template import Template


class Statistic(ABC):
    """A detection statistic. Subclasses are frozen dataclasses, so that Dask can hash them and send them."""

    #: The name in results and on plots.
    name: ClassVar[str]
    #: What kind of signal it looks for: ``signal_model`` in results.
    signal_model: ClassVar[str] = "continuous"
    #: The vetoes that apply, by the names of their modules in ``candidates/vetoes``.
    vetoes: ClassVar[tuple[str, ...]]
    #: The module of ``candidates`` whose functions ``vet`` and ``describe`` follow up its events.
    vetting: ClassVar[str] = "vetting"

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> int:
        """The number of real Gaussian variables whose weighted squares the statistic sums in noise."""

    def summary(self) -> dict[str, Any]:
        """The keys that describe the statistic in a result and in a plan."""
        return {"signal_model": self.signal_model}

    def layouts(self, band: Band, span: float, settings: Settings) -> tuple[Layout, ...]:
        """The grids that cover ``band`` for data ``span`` seconds long, divided into slices and chunks."""
        return lay_out(make_grids(band, span, settings), settings)

    @abstractmethod
    def prepare(self, observation: Observation, shared_band: Band | None = None) -> Any:
        """The work that is done once for a slice. ``shared_band`` is given if several chunks will use it."""

    def cut(self, prepared: Any, band: Band) -> Any:
        """The part of a shared slice that the chunks within ``band`` need."""
        return prepared

    @abstractmethod
    def scan(self, prepared: Any, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
        """The statistic on one chunk, with its maximum in each run of ``sub_band`` frequencies."""

    def memory(self, layout: Layout, samples: float) -> TaskMemory:
        """Upper bounds on the bytes that its tasks take, for slices of this many samples."""
        return coherent_memory(layout, samples)

    @abstractmethod
    def from_atoms(self, atoms: Atoms) -> float:
        """The value at the atoms' template."""

    @abstractmethod
    def noise_scales(self, observation: Observation) -> Floats:
        """The means of the independent exponentials that the statistic sums in noise, greatest first."""

    def p_value(self, value: ArrayLike, scales: ArrayLike) -> Floats:
        """The probability that Gaussian noise exceeds ``value`` at one template, given `noise_scales`."""
        return noise.p_value(value, scales)

    def peak_height(self, value: ArrayLike, scales: Floats) -> Floats:
        """The height that `Trials.at` takes for a peak of this ``value``."""
        return np.divide(value, scales[..., 0])

    def trials(self, grids: list[Grid], segments: Floats) -> Trials:
        """The effective number of independent templates in each grid, for data in these GPS ``segments``."""
        return Trials.of(grids, segments, self.degrees_of_freedom)

    @abstractmethod
    def inject(
        self,
        observation: Observation,
        grid: Grid,
        signals: Template,
        rng: np.random.Generator,
        orientation: Orientation = ISOTROPIC,
    ) -> Injections:
        """How the statistic responds to ``signals``, an array of templates, added to one slice's data.

        Pass ``orientation`` to `injections.orientations` for their polarisations.
        """
