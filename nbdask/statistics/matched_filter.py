"""The coherent statistics S and 2F (Astone et al. 2014, Sec. IV).

Each is |B·(X·A)|²: the squared length of the two matched filters X·A⁺ and X·A× after a 2×2 matrix B.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nbdask.arrays import Complexes, Floats

#: In a few seconds of one detector's data the two polarisations cannot be told apart, and M has rank one. An
#: eigenvalue below this fraction of the larger one is only the rounding error of the antenna patterns:
#: 100·(1e-7)².
SINGULAR = 1e-12


def whitening(matrix: Floats, singular: float = SINGULAR, least: float = 0.0) -> Floats:
    """The matrix B for which 2F = |B·(X·A)|², given M. A direction that the data miss is a row of zeros.

    ``matrix`` may be a stack of matrices. An eigenvalue must exceed ``least``, and the fraction ``singular``
    of the larger one.
    """
    values, vectors = np.linalg.eigh(matrix)
    seen = values > np.maximum(singular * values[..., -1:], least)
    return vectors.swapaxes(-1, -2) * np.sqrt(2 * seen / np.where(seen, values, 1))[..., None]


def degrees_of_freedom(matrix: Floats) -> int:
    """2F is χ² with two of them for each polarisation that data with this M can tell apart."""
    return 2 * int(whitening(matrix).any(axis=1).sum())


def two_f(projection: Complexes, matrix: Floats) -> float:
    """Return 2F = 2·(X·A)†·M⁻¹·(X·A)."""
    return float(np.sum(np.abs(whitening(matrix) @ projection) ** 2))


@dataclass(frozen=True)
class Statistic(ABC):
    """A statistic for a signal that keeps its phase and amplitude through all the data that it sums."""

    #: The name in results and on plots.
    name: ClassVar[str]

    @abstractmethod
    def mixing(self, matrix: Floats) -> Floats:
        """The matrix B, given the covariance M of the two matched filters in noise."""

    def scales(self, matrix: Floats) -> Floats:
        """Return the eigenvalues of B·M·Bᵀ. For data with gaps they replace σ²|A⁺|² and σ²|A×|²."""
        mixture = self.mixing(matrix)
        return np.maximum(np.linalg.eigvalsh(mixture @ matrix @ mixture.T)[::-1], 0)


class FiveVectorStatistic(Statistic):
    """S = |A⁺|⁴|Ĥ₊|² + |A×|⁴|Ĥ×|² = |X·A⁺|² + |X·A×|², scaled to have the mean 4 in noise, as 2F has."""

    name = "S"

    def mixing(self, matrix: Floats) -> Floats:
        return np.eye(2) * np.sqrt(4 / np.trace(matrix))


class FStatistic(Statistic):
    """2F = 2·(X·A)†·M⁻¹·(X·A), of Jaranowski, Królak and Schutz (1998)."""

    name = "2F"

    def mixing(self, matrix: Floats) -> Floats:
        return whitening(matrix)


STATISTICS = {each.name: each for each in (FiveVectorStatistic(), FStatistic())}
