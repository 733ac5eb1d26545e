"""A signal's amplitude and polarisation, in two conventions.

Astone et al. (2014), Sec. II, use (H₀, η, ψ, γ₀), and LALSuite uses (h₀, cos ι, ψ, φ₀).

The strain is h(t) = Re[(c₊·A⁺(t) + c×·A×(t))·exp(iΦ(t))], where c = H₀·exp(iγ₀)·(H₊, H×) and Φ is zero at
the reference time. The functions take numbers or arrays.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Complexes, Floats


def to_ellipse(cos_iota: ArrayLike, h0: ArrayLike) -> tuple[Floats, Floats]:
    """(η, H₀) from (cos ι, h₀)."""
    cosine = np.asarray(cos_iota, dtype=float)
    return -2 * cosine / (1 + cosine**2), np.multiply(h0, np.sqrt(1 + 6 * cosine**2 + cosine**4) / 2)


def from_ellipse(eta: ArrayLike, H0: ArrayLike) -> tuple[Floats, Floats]:
    """(cos ι, h₀) from (η, H₀)."""
    ratio = np.asarray(eta, dtype=float)
    cos_iota = -ratio / (1 + np.sqrt(1 - ratio**2))
    return cos_iota, np.divide(H0, to_ellipse(cos_iota, 1.0)[1])


def unit_polarisation(eta: ArrayLike, psi: ArrayLike) -> Complexes:
    """The paper's (H₊, H×), along the first axis."""
    ratio, angle = np.asarray(eta, dtype=float), 2 * np.asarray(psi, dtype=float)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([cos - 1j * ratio * sin, sin + 1j * ratio * cos]) / np.sqrt(1 + ratio**2)


def complex_amplitudes(h0: ArrayLike, cos_iota: ArrayLike, psi: ArrayLike, phase: ArrayLike) -> Complexes:
    """(c₊, c×), along the first axis."""
    h0, cos_iota, psi, phase = np.broadcast_arrays(h0, cos_iota, psi, phase)
    eta, H0 = to_ellipse(cos_iota, h0)
    return H0 * np.exp(1j * phase) * unit_polarisation(eta, psi)


def amplitude_parameters(amplitudes: ArrayLike) -> tuple[Floats, Floats, Floats, Floats]:
    """(h₀, cos ι, ψ, φ₀) from (c₊, c×), with ψ in [−π/4, π/4) and φ₀ from 0 to 2π.

    The circular components are c₊ ± i·c× = ½·h₀·(1 ± cos ι)²·exp(i·(φ₀ ± 2ψ)). Their moduli give h₀ and
    cos ι and their phases ψ and φ₀, with no division that fails for linear or circular polarisation.
    Circular polarisation fixes only one of φ₀ ± 2ψ. The pair returned is then one of many for that signal.
    """
    plus, cross = np.asarray(amplitudes, dtype=complex)
    forward, backward = plus + 1j * cross, plus - 1j * cross
    ahead, behind = np.sqrt(np.abs(forward)), np.sqrt(np.abs(backward))
    total = ahead + behind
    cos_iota = (ahead - behind) / np.where(total > 0, total, 1.0)
    difference = np.angle(forward) - np.angle(backward)
    psi = (difference - 2 * np.pi * (difference >= np.pi) + 2 * np.pi * (difference < -np.pi)) / 4
    return total**2 / 2, cos_iota, psi, (np.angle(forward) - 2 * psi) % (2 * np.pi)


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

    @classmethod
    def from_complex(cls, amplitudes: ArrayLike) -> Self:
        """The parameters of the signal with these (c₊, c×)."""
        return cls(*map(float, amplitude_parameters(amplitudes)))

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
        return float(to_ellipse(self.cos_iota, self.h0)[1])

    @property
    def eta(self) -> float:
        """The polarisation ellipse's minor axis divided by its major axis. The sign gives its handedness."""
        return float(to_ellipse(self.cos_iota, self.h0)[0])

    @property
    def gamma0(self) -> float:
        """The paper's phase γ₀, which equals LALSuite's φ₀."""
        return self.phase

    @property
    def complex_amplitudes(self) -> Complexes:
        """(c₊, c×) = H₀·exp(iγ₀)·(H₊, H×)."""
        return complex_amplitudes(self.h0, self.cos_iota, self.psi, self.phase)
