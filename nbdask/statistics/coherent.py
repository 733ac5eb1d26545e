"""S and 2F, each as the squared length of a mixture of the two projections X·A⁺ and X·A×."""

import numpy as np

from nbdask.arrays import Floats

# In a few seconds of one detector's data the two polarisations look alike, and one direction is lost.
_SMALLEST_EIGENVALUE = 1e-12


def mixing(statistic: str, matrix: Floats) -> Floats:
    """The 2×2 matrix B for which the statistic is |B·(X·A)|², given the projections' covariance M.

    The paper's S = |A⁺|⁴|Ĥ₊|² + |A×|⁴|Ĥ×|² is |X·A⁺|² + |X·A×|². It is scaled here to have the mean 4 in
    noise, as 2F has. 2F is the same sum after whitening with M.
    """
    if statistic == "S":
        return np.eye(2) * np.sqrt(4 / np.trace(matrix))
    values, vectors = np.linalg.eigh(matrix)
    seen = values > _SMALLEST_EIGENVALUE * values[-1]
    return (vectors * np.sqrt(2 * seen / np.where(seen, values, 1))).T


def noise_scales(statistic: str, matrix: Floats) -> Floats:
    """In Gaussian noise the statistic is a sum of two exponentials with these means, the greater first.

    They take the place of the paper's σ²|A⁺|² and σ²|A×|², which hold only without gaps.
    """
    mixture = mixing(statistic, matrix)
    return np.maximum(np.linalg.eigvalsh(mixture @ matrix @ mixture.T)[::-1], 0)
