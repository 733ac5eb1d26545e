"""The sum of the segments' statistics, for a signal that keeps its phase only within each segment.

The sum is Σ wₖ·Sₖ, where Sₖ is S or 2F of segment k alone. The weight wₖ is in proportion to the trace of the
segment's M, which is the best linear weighting for a weak signal of unknown polarisation. The weights add up
to the number of segments, N, so the sum has the mean 4N in noise.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nbdask.arrays import Floats
from nbdask.errors import InputWarning
from nbdask.io.sources.band import Band
from nbdask.physics.constants import DAY
from nbdask.physics.orientation import ISOTROPIC, Orientation
from nbdask.search.grid import Grid
from nbdask.search.kernel.native import native_lanes
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.search.resampling import Chunk
from nbdask.search.settings import Settings
from nbdask.statistics import exponential_sums
from nbdask.statistics.atoms import Atoms
from nbdask.statistics.coherent import Coherent
from nbdask.statistics.injections import Injections
from nbdask.statistics.memory import FILTERED_BYTES, TaskMemory, chunk_bytes, resampling_bytes
from nbdask.statistics.semicoherent.grid import FineGrid, layouts, patch_shape
from nbdask.statistics.semicoherent.injections import inject
from nbdask.statistics.semicoherent.scanning import FilteredSegment, filter_segments, scan_segments
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.statistics.statistic import Statistic
from nbdask.statistics.trials import Trials
from nbdask.timing.template import Template

#: Templates far apart in λ still share the rows of some segments, so there are about a fifth fewer peaks than
#: the mismatch of neighbours implies. This factor on that mismatch gives the rates that
#: ``workflows.measure_semicoherent`` measures. Its effect vanishes for the high peaks of a large search.
_SHARED_ROWS = 0.65
#: The limit's 2,000 injection points on 25 templates each, and the samples that it cleans again.
_INJECTION_BYTES = 80e6


@dataclass(frozen=True)
class SemiCoherent(Statistic):
    """The weighted sum of a ``coherent`` statistic over ``segments``."""

    coherent: Coherent
    segments: Segments

    signal_model = "semicoherent"
    vetoes, vetting = (), "semicoherent.vetting"

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"Σ{self.coherent.name}"

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.segments) * self.coherent.degrees_of_freedom

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"coherent_segments": len(self.segments)}

    def mixings(self, matrices: Floats) -> Floats:
        """Each segment's matrix B, given its M. The sum is Σ|B·(X·A)|²."""
        traces = np.trace(matrices, axis1=1, axis2=2)
        mixings = np.zeros(matrices.shape)
        for number in np.flatnonzero(traces):
            mixings[number] = self.coherent.mixing(matrices[number])
        return mixings * np.sqrt(traces / max(traces.mean(), 1e-300))[:, None, None]

    def scales(self, matrices: Floats) -> Floats:
        """The `noise_scales` of segments with these M."""
        mixings = self.mixings(matrices)
        values = np.linalg.eigvalsh(mixings @ matrices @ mixings.swapaxes(1, 2))
        return np.sort(np.maximum(values, 0), axis=None)[::-1]

    def layouts(self, band: Band, span: float, settings: Settings) -> tuple[Layout, ...]:
        return layouts(band, span, self.segments, settings)

    def prepare(self, observation: Observation, shared_band: Band | None = None) -> list[FilteredSegment]:
        mixings = self.mixings(self.segments.matrices(observation))
        return [each for each in filter_segments(observation, self.segments, mixings, shared_band) if each]

    def scan(self, prepared: list[FilteredSegment], grid: Grid, sub_band: int, keep_grid: bool) -> Chunk:
        assert isinstance(grid, FineGrid)
        return scan_segments(prepared, grid, sub_band, keep_grid)

    def memory(self, layout: Layout, samples: float) -> TaskMemory:
        filtered, length = FILTERED_BYTES * samples, patch_shape(layout)[2]
        # The segments are resampled one at a time.
        longest = samples * self.segments.longest / self.segments.lengths.sum()
        resampling = FILTERED_BYTES * longest + resampling_bytes(len(layout.first_slice.frequency))
        # For each segment and frequency, the spectra and their windows take 18 bytes, and each row takes 4.
        kernel = len(self.segments) * length * (18 + 2 * native_lanes())
        scanning = kernel + resampling + 1.4 * chunk_bytes(layout)
        return TaskMemory(filtered + resampling, filtered, scanning, filtered + resampling + _INJECTION_BYTES)

    def from_atoms(self, atoms: Atoms) -> float:
        projections, matrices = (
            self.segments.add(atoms, each) for each in (atoms.projections, atoms.matrices)
        )
        return float(np.sum(np.abs(self.mixings(matrices) @ projections[..., None]) ** 2))

    def noise_scales(self, observation: Observation) -> Floats:
        return self.scales(self.segments.matrices(observation))

    def peak_height(self, value: ArrayLike, scales: Floats) -> Floats:
        return exponential_sums.peak_height(value, scales)

    def trials(self, grids: list[Grid], segments: Floats) -> Trials:
        # Each segment has a phase of its own, so only the variance of the phase within it is a mismatch.
        variances = self.segments.variances(segments, grids[0].phase_model.reference_gps)
        # `peak_height` has allowed for the degrees of freedom, and with 1.5 `Trials` does not do so again.
        return Trials.with_variances(grids, variances * [1, _SHARED_ROWS, _SHARED_ROWS], 1.5)

    def inject(
        self,
        observation: Observation,
        grid: Grid,
        signals: Template,
        rng: np.random.Generator,
        orientation: Orientation = ISOTROPIC,
    ) -> Injections:
        assert isinstance(grid, FineGrid)
        mixings = self.mixings(self.segments.matrices(observation))
        return inject(observation, grid, self.segments, mixings, signals, rng, orientation)


def in_segments(coherent: Coherent, times: Floats, coherence_time: float) -> Statistic:
    """The sum over segments of this length, or ``coherent`` itself if one segment holds all the ``times``."""
    segments = Segments.of(times, coherence_time)
    if len(segments) > 1:
        return SemiCoherent(coherent, segments)
    warnings.warn(
        f"--coherence-time ({coherence_time / DAY:.4g} days) is not shorter than the data "
        f"({np.ptp(times) / DAY:.4g} days), so this is a coherent search.",
        InputWarning,
        stacklevel=2,
    )
    return coherent
