"""A cheap first pass that spares nearly all of the `neighbours` filters, if only maxima are kept.

On the data, the chirp of up to two λ steps is close to a·u + i·b·v, apart from a constant phase. Here u and v
are two orthonormal real functions, each a sum of the first three harmonics of the FFT's period. The spectrum
at such a λ is therefore close to a·U + i·b·V, where U and V are short filters of the spectrum. The greatest
power for any real a and b with a² + b² = 1 is the larger eigenvalue of a 2×2 matrix. The exact filters run
only in the bins where that eigenvalue exceeds a fraction of the sub-band's maximum so far.

So every template is tested, and every maximum is an exact value of the statistic. But the loudest template
can be missed, if noise lies in the small part of its chirp that a·u + i·b·v leaves out. The next loudest is
then kept. ``workflows/measure_preselection.py`` measures how often.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np

from nbdask.arrays import Complexes, Flags, Floats
from nbdask.search.kernel.chirps import OCCUPIED
from nbdask.search.kernel.neighbours import DEGREES
from nbdask.search.kernel.simd import FLOAT, INT32, INT64, Array, Code, Complex, ComplexArray, Value, larger

#: A template with a 2F of `_LEAST_TWO_F` is missed only by a fluctuation of `_DEVIATIONS` standard
#: deviations, whose probability is 2e-4. Louder templates are missed less often, and a search with enough λ
#: values for this pass has a higher threshold.
_LEAST_TWO_F, _DEVIATIONS = 30.0, 3.5
#: The fraction is at most this, so that it also allows for rounding and for errors in the data's weights.
_GREATEST_FRACTION = 0.9
#: The weights of the data in time are measured in about so many blocks.
_BLOCKS = 8
#: The harmonics of u and v. Each filter has one tap of 1, which is the first of its harmonics here.
_HARMONICS = ((0, 1, 2), (1, 0, 2))

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Maxima:
    """What a scan needs in order to find only the maximum of each sub-band."""

    #: Float32: the maximum of each sub-band so far. The scan may raise it.
    levels: Floats
    #: Whether each λ (the first axis) and μ of the run is searched.
    searched: Flags


@dataclass(frozen=True)
class PreselectionArrays(Generic[T]):
    terms: T  #: float32: the result of `preselection_terms`
    levels: T  #: float32 (sub-bands)
    searched: T  #: int32, like a sub-band's peaks: all bits are set for a template that is searched
    passed: T  #: scratch, int64 (outputs of a window): those that pass


def preselection_terms(series: Complexes, step_cycles: Floats) -> Floats:
    """Return a row for each filter: its other two taps, and the fraction times its gain in power.

    ``series`` has the axes (blocks, 2, time). ``step_cycles`` is the phase of one λ step at those times.
    """
    times = np.fft.fftfreq(len(step_cycles))
    powers = (np.abs(series[:: math.ceil(len(series) / _BLOCKS)]).astype(float) ** 2).sum(axis=1)
    powers *= np.abs(times) <= OCCUPIED
    # Each block counts equally, so that a loud line does not set the weights.
    weights = sum(each / each.sum() for each in powers if each.any())
    if not np.any(weights):
        return np.zeros((2, 3), np.float32)
    roots = np.sqrt(weights / np.sum(weights))
    harmonics = np.cos(2 * np.pi * np.outer(times, range(3))) * [1, 2, 2]
    basis, triangle = np.linalg.qr(roots[:, None] * harmonics)

    def chirp(steps: float) -> Complexes:
        return (roots * np.exp(-2j * np.pi * steps * step_cycles)) @ basis

    def least_overlap(axes: Floats) -> float:
        """The least fraction of a signal's power that the first pass finds."""
        return min(_principal(each @ axes * [1, 1j]).eigenvalues[-1] for each in wanted)

    wanted = [chirp(steps) for steps in range(len(DEGREES) + 1)]
    # The functions u and v are the real and imaginary parts of the chirp of some intermediate step.
    choices = (_principal(chirp(steps)).eigenvectors[:, :0:-1] for steps in np.linspace(1, len(DEGREES), 11))
    overlap = least_overlap(axes := max(choices, key=least_overlap))
    amplitude = math.sqrt(overlap) - _DEVIATIONS * math.sqrt(max(1 - overlap, 0) / _LEAST_TWO_F)
    fraction = min(max(amplitude, 0) ** 2, _GREATEST_FRACTION)
    taps = np.take_along_axis(np.linalg.lstsq(triangle, axes, rcond=None)[0].T, np.array(_HARMONICS), axis=1)
    return np.c_[taps[:, 1:] / taps[:, :1], fraction / taps[:, 0] ** 2].astype(np.float32)


def _principal(vector: Complexes) -> Any:
    """The axes of the ellipse that a complex vector traces as its phase turns."""
    return np.linalg.eigh(np.outer(vector, vector.conj()).real)


class Preselection:
    """The code of the first pass in one sub-band, for the templates whose peaks start at ``column``."""

    def __init__(self, code: Code, arrays: PreselectionArrays[Array], sub_band: Value, column: Value) -> None:
        self.code, self.terms, self.list = code, arrays.terms, arrays.passed.viewed(INT64)
        self.level = arrays.levels.viewed(INT32).after(sub_band)
        self.searched = arrays.searched.viewed(code.vector(INT32)).after(column)

    @contextmanager
    def loop(
        self, stop: Value, start: Value, spectra: Callable[[Value], Sequence[ComplexArray]]
    ) -> Iterator[Value]:
        """`Code.loop` over the outputs that pass in any lane. ``spectra`` start at an output's bin."""
        code, level = self.code, self.level[0].cast("bitcast", FLOAT)
        count, diagonal = (
            code.variable(code.integer(0)),
            [(level * self.terms[each]).broadcast() for each in (2, 5)],
        )
        # With the exact filters in it, this loop would not have enough registers. So it only makes a list.
        with code.loop(stop, start) as output, code.when(self._passes(spectra(output), *diagonal)):
            self.list[count[0]] = output
            count[0] = count[0] + 1
        with code.loop(count[0]) as number:
            yield self.list[number]

    def _passes(self, spectra: Sequence[ComplexArray], first: Value, second: Value) -> Value:
        mixed: Value | None = None
        for each in spectra:
            sums = each[0], each[1] + each[-1], each[2] + each[-2]
            own, other = (self._filter(number, sums) for number in range(2))
            first, second = _less_power(first, own), _less_power(second, other)
            term = own.real * other.imag if mixed is None else own.real.multiply_add(other.imag, mixed)
            mixed = (-own.imag).multiply_add(other.real, term)
        assert mixed is not None
        # No eigenvalue passes if the level less the matrix has a positive first element and determinant.
        signs = (first * second - mixed * mixed).cast("bitcast", INT32) | first.cast("bitcast", INT32)
        return signs.has_negative()

    def _filter(self, number: int, sums: Sequence[Complex]) -> Complex:
        total, *others = (sums[each] for each in _HARMONICS[number])
        for place, term in enumerate(others, 3 * number):
            tap = self.terms[place]
            total = Complex(term.real.multiply_add(tap, total.real), term.imag.multiply_add(tap, total.imag))
        return total

    def raise_level(self, values: Sequence[Value]) -> None:
        """``values`` are the bits of the exact statistic at successive λ values."""
        greatest = reduce(larger, (each & self.searched[number] for number, each in enumerate(values)))
        self.level[0] = larger(self.level[0], greatest.reduced("smax"))


def _less_power(total: Value, value: Complex) -> Value:
    return (-value.real).multiply_add(value.real, (-value.imag).multiply_add(value.imag, total))
