"""Compute the statistic on a range of λ values from the two spectra at the central λ.

Changing λ by ε multiplies the resampled series by the chirp exp(−2πi·f·ε·τ²). This moves power by only a few
bins, so it can be applied to short pieces of the spectrum, with FFTs that fit in the cache. Each piece is
transformed to the time domain, multiplied by the chirp and transformed back. The margins that the circular
convolution contaminates are then discarded.

The steps in λ have three levels, so that the level which runs most often is the cheapest:

1. *Coarse steps* work on blocks of 4,096 bins. Each SIMD lane has its own λ, up to 45 grid steps from that of
   the next lane (`deep`). A run of a few dozen λ values needs none, and gives each lane its own frequencies
   instead (`shallow`).
2. *Fine steps* work on windows of 512 bins. All lanes take the same step, so the chirp is a table of scalars.
   The chirp and the two FFTs are one compiled loop on data in the fastest caches (`fine`, `fine_program`).
3. Only every fifth λ needs a fine step. Short filters give the two on each side of it, in the loop that also
   finds the power and its maximum (`neighbours`). If only each sub-band's maximum is kept, a cheap test
   spares nearly all of those filters (`preselection`).

A change of μ is a chirp too, in τ³. The coarse steps take it, so a lane may have a μ of its own.

The chirp depends on f, and each piece uses the frequency at its centre. `longest_run` keeps the resulting
error below `PHASE_ERROR`. The module `chirps` finds the margins, and `native` compiles the loops for this
processor.
"""

from dataclasses import replace

from nbdask.arrays import Floats
from nbdask.search.kernel.deep import COARSE_SWEEP, can_scan_deep, scan_deep
from nbdask.search.kernel.native import native_lanes
from nbdask.search.kernel.neighbours import GROUP
from nbdask.search.kernel.preselection import Maxima
from nbdask.search.kernel.run import Run, Scanned, Square, Transform
from nbdask.search.kernel.shallow import can_scan_shallow, scan_shallow


def longest_run(run: Run, lanes: int | None = None) -> int:
    """Return how many λ values can be computed from one resampling."""
    width = lanes or native_lanes()

    def is_allowed(lambdas: int) -> bool:
        part = replace(run, lambdas=lambdas)
        return can_scan_shallow(part, width) or can_scan_deep(part, width)

    if is_allowed(run.lambdas):
        return run.lambdas
    # A multiple of this many λ values leaves no lane idle.
    full = GROUP * width
    lambdas = min(run.lambdas, 1 + int(2 * COARSE_SWEEP / run.sweep))
    while (lambdas > full and lambdas % full) or not is_allowed(lambdas):
        lambdas = (lambdas - 1) // full * full or (lambdas + 1) // 2
    return lambdas


def most_mus(run: Run, lanes: int | None = None) -> int:
    """Return how many of the run's μ values can be computed from one resampling."""
    mus = run.mus
    while mus > 1 and not can_scan_deep(replace(run, mus=mus), lanes or native_lanes()):
        mus = (mus + 1) // 2
    return mus


def scan_mus(
    run: Run,
    transform: Transform,
    square: Square,
    cube: Square,
    lanes: int | None = None,
    maxima: Maxima | None = None,
) -> Scanned:
    """`scan` for a run with several μ values, up to `most_mus`."""
    return scan_deep(run, transform, square, None, lanes or native_lanes(), cube, maxima)


def scan(
    run: Run,
    transform: Transform,
    square: Square,
    *,
    grid: Floats | None = None,
    lanes: int | None = None,
    maxima: Maxima | None = None,
) -> Scanned:
    """Compute |plus|² + |cross|² at every template of ``run``, and return its maxima.

    The run must have no more λ values than `longest_run` allows. If ``grid`` is given, it receives every
    value. It is float32, with axes (frequency, λ), and contiguous along λ. The default number of SIMD
    ``lanes`` is that of this processor. With ``maxima``, the peaks may be too low, except for the greatest of
    each sub-band if that exceeds its level.
    """
    lanes = lanes or native_lanes()
    if can_scan_shallow(run, lanes):
        return scan_shallow(run, transform, square, grid, lanes)
    return scan_deep(run, transform, square, grid, lanes, maxima=maxima)
