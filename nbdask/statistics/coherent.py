"""The coherent statistics S and 2F (Astone et al. 2014, Sec. IV).

Each is |B·(X·A)|²: the squared length of the two matched filters X·A⁺ and X·A× after a 2×2 matrix B.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Floats
from nbdask.io.sources.band import Band
from nbdask.physics.orientation import ISOTROPIC, Orientation
from nbdask.search.filtered import Filtered, Merged, apply_filter, merge
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation
from nbdask.search.resampling import Chunk, resample_and_filter
from nbdask.statistics.atoms import Atoms, whitening
from nbdask.statistics.injections import Injections, inject
from nbdask.statistics.statistic import Statistic
from nbdask.timing.template import Template


@dataclass(frozen=True)
class Coherent(Statistic):
    """A statistic for a signal that keeps its phase and amplitude through all the data."""

    vetoes = (
        "known_line",
        "stationary_line",
        "detectors",
        "growth",
        "coherence",
        "sky_position",
        "local_noise",
    )

    @abstractmethod
    def mixing(self, matrix: Floats) -> Floats:
        """The matrix B, given the covariance M of the two matched filters in noise."""

    @property
    def degrees_of_freedom(self) -> int:
        return 2 * int(np.linalg.matrix_rank(self.mixing(np.eye(2))))

    def prepare(self, observation: Observation, shared_band: Band | None = None) -> Filtered | Merged:
        filtered = apply_filter(observation, self.mixing(observation.matrix))
        return filtered if shared_band is None else merge(filtered, shared_band)

    def cut(self, prepared: Merged, band: Band) -> Filtered:
        return prepared.cut(band)

    def scan(self, prepared: Filtered, grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
        return resample_and_filter(prepared, grid, sub_band, keep_grid)

    def from_atoms(self, atoms: Atoms) -> float:
        return float(np.sum(np.abs(self.mixing(atoms.matrix) @ atoms.projection) ** 2))

    def noise_scales(self, observation: Observation) -> Floats:
        return self.scales(observation.matrix)

    def scales(self, matrix: Floats) -> Floats:
        """Return the eigenvalues of B·M·Bᵀ. For data with gaps they replace σ²|A⁺|² and σ²|A×|²."""
        mixture = self.mixing(matrix)
        return np.maximum(np.linalg.eigvalsh(mixture @ matrix @ mixture.T)[::-1], 0)

    def inject(
        self,
        observation: Observation,
        grid: Grid,
        signals: Template,
        rng: np.random.Generator,
        orientation: Orientation = ISOTROPIC,
    ) -> Injections:
        return inject(observation, grid, self.mixing(observation.matrix), signals, rng, orientation)


class FiveVectorStatistic(Coherent):
    """S = |A⁺|⁴|Ĥ₊|² + |A×|⁴|Ĥ×|² = |X·A⁺|² + |X·A×|², scaled to have the mean 4 in noise, as 2F has."""

    name = "S"

    def mixing(self, matrix: Floats) -> Floats:
        return np.eye(2) * np.sqrt(4 / np.trace(matrix))


class FStatistic(Coherent):
    """2F = 2·(X·A)†·M⁻¹·(X·A), of Jaranowski, Królak and Schutz (1998)."""

    name = "2F"

    def mixing(self, matrix: Floats) -> Floats:
        return whitening(matrix)


COHERENT = {each.name: each for each in (FiveVectorStatistic(), FStatistic())}
