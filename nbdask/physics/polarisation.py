"""A signal's amplitude and polarisation, in two conventions.

Astone et al. (2014), Sec. II, use (H₀, η, ψ, γ₀), and LALSuite uses (h₀, cos ι, ψ, φ₀).

`modes` says how the second depends on the emission model.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Complexes, Floats
from nbdask.errors import InputError
from nbdask.physics.modes import EMISSIONS, MOUNTAIN, Emission


def from_ellipse(eta: ArrayLike, H0: ArrayLike) -> tuple[Floats, Floats]:
    """A mountain's (cos ι, h₀) from (η, H₀)."""
    ratio = np.asarray(eta, dtype=float)
    cos_iota = -ratio / (1 + np.sqrt(1 - ratio**2))
    return cos_iota, np.divide(H0, MOUNTAIN.ellipse(cos_iota)[1])


@dataclass(frozen=True)
class Amplitude:
    """A signal's four amplitude parameters, in LALSuite's conventions.

    Parameters
    ----------
    h0 : float
        The strain amplitude h₀.
    cos_iota : float
        The cosine of the angle ι between the star's rotation axis and the line of sight, from −1 to 1.
    psi : float
        The polarisation angle ψ, in radians.
    phase : float
        The signal's phase φ₀ at the reference time, in radians. A par file's ``PHI0`` is the star's
        rotational phase, which is half of it.
    emission : {"mountain", "m1", "scalar", "r-mode"}, default "mountain"
        The emission model. ``"m1"`` has l = 2 and m = 1, as at the rotation frequency. ``h0`` is then
        LALSuite's C₂₁. ``"scalar"`` is a scalar dipole, whose breathing mode has the amplitude h₀·sin ι.
        An ``"r-mode"`` has the polarisation of a mountain whose ψ is greater by π/4.

    Attributes
    ----------
    H0, eta, gamma0 : float
        The same signal in the convention of Astone et al. (2014), Sec. II. See `from_ellipse`.
    complex_amplitudes : numpy.ndarray
        The two complex numbers (c₊, c×) that multiply the antenna patterns A⁺ and A×.
    """

    h0: float
    cos_iota: float
    psi: float
    phase: float
    emission: str = field(default=MOUNTAIN.name, kw_only=True)

    def __post_init__(self) -> None:
        if self.emission not in EMISSIONS:
            raise InputError(f"emission is {self.emission!r}. Use one of: {', '.join(EMISSIONS)}.")

    @classmethod
    def from_complex(cls, amplitudes: ArrayLike, emission: Emission = MOUNTAIN) -> Self:
        """The parameters of the signal with these (c₊, c×)."""
        return cls(*map(float, emission.parameters(amplitudes)), emission=emission.name)

    @classmethod
    def from_ellipse(cls, H0: float, eta: float, psi: float, gamma0: float) -> Self:
        """The amplitude from the four parameters of Astone et al. (2014), Sec. II.

        Parameters
        ----------
        H0 : float
            The strain amplitude H₀ = h₀·√(1 + 6·cos²ι + cos⁴ι)/2.
        eta : float
            The ratio of the polarisation ellipse's axes, η = −2·cos ι/(1 + cos²ι), from −1 to 1.
        psi : float
            The polarisation angle ψ, in radians.
        gamma0 : float
            The signal's phase γ₀ at the reference time, in radians.

        Returns
        -------
        Amplitude
        """
        cos_iota, h0 = from_ellipse(eta, H0)
        return cls(float(h0), float(cos_iota), psi, gamma0)

    @property
    def H0(self) -> float:
        """The paper's amplitude, √(|c₊|² + |c×|²)."""
        return float(EMISSIONS[self.emission].ellipse(self.cos_iota, self.h0)[1])

    @property
    def eta(self) -> float:
        """The polarisation ellipse's minor axis divided by its major axis. The sign gives its handedness."""
        return float(EMISSIONS[self.emission].ellipse(self.cos_iota, self.h0)[0])

    @property
    def gamma0(self) -> float:
        """The paper's phase γ₀, which equals LALSuite's φ₀."""
        return self.phase

    @property
    def complex_amplitudes(self) -> Complexes:
        """(c₊, c×), which the paper writes as H₀·exp(iγ₀)·(H₊, H×)."""
        return EMISSIONS[self.emission].complex_amplitudes(self.h0, self.cos_iota, self.psi, self.phase)
