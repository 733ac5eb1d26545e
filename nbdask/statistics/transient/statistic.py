"""The detection statistic for a signal that starts, and then stops or decays."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputWarning
from nbdask.io.sources.band import Band
from nbdask.physics.orientation import ISOTROPIC, Orientation
from nbdask.search.filtered import bins_needed
from nbdask.search.grid import Grid
from nbdask.search.layout import Layout
from nbdask.search.observation import Observation
from nbdask.search.settings import Settings
from nbdask.statistics.atoms import Atoms
from nbdask.statistics.injections import Injections
from nbdask.statistics.memory import FILTERED_BYTES, TaskMemory, resampling_bytes
from nbdask.statistics.statistic import Statistic
from nbdask.statistics.transient.injections import Exposure, Transients, inject
from nbdask.statistics.transient.ladder import Centre, Ladder, make_ladder
from nbdask.statistics.transient.layout import (
    LadderChunk,
    LadderGrid,
    LadderLayout,
    lay_out_ladder,
    widest_slice,
)
from nbdask.statistics.transient.region import requested_windows
from nbdask.statistics.transient.scan import scan_rung
from nbdask.statistics.transient.series import EvenSeries, margin, resample
from nbdask.statistics.transient.trials import ladder_trials
from nbdask.statistics.trials import Trials
from nbdask.timing.template import Template, central_lambda, central_mu

#: The gate works on medians of 32 samples, so it removes a loud signal that fills none of them.
_FEWEST_SAMPLES = 48
#: Bytes for each sample of an `EvenSeries`: in it, and in the float64 arrays from which it is made.
_PREPARED_BYTES, _PREPARING_BYTES = 32, 80
#: Bytes for each sample of a window: twice as many samples of two complex64 series, as they are padded,
#: chirped, wrapped and cut into blocks, and the float64 phases of the chirp.
_SCANNING_BYTES = 200
#: The kernel's workspace or a batch of short windows, and the injections of one duration.
_FIXED_BYTES, _INJECTING_BYTES = 20e6, 100e6


@dataclass(frozen=True)
class Transient(Statistic):
    """2F of the data in a window, for every window of a `Ladder`."""

    ladder: Ladder

    name = "2F"
    signal_model = "transient"
    # The coherence of the 5-vector needs many days, and so does a test at other sky positions.
    vetoes = ("known_line", "stationary_line", "detectors", "growth", "local_noise")

    @classmethod
    def define(cls, band: Band, segments: Floats, settings: Settings) -> Self:
        """``segments`` are the times at which any detector has data, as rows of GPS start and end."""
        windows = requested_windows(settings, band.phase_model.pulsar, segments)
        width = widest_slice(band, float(np.ptp(segments)), settings)
        return cls(make_ladder(windows, band, width, settings.mismatch))

    @property
    def degrees_of_freedom(self) -> int:
        return 4

    def summary(self) -> dict[str, Any]:
        ladder, windows = self.ladder, self.ladder.windows
        described = {
            "shape": windows.shape,
            "onset_ranges": windows.onsets.tolist(),
            "duration_range": windows.durations,
            "durations": len(ladder.rungs),
            "searched": ladder.count,
            "skipped": ladder.skipped,
        }
        return super().summary() | {"windows": described}

    def layouts(self, band: Band, span: float, settings: Settings) -> tuple[LadderLayout]:
        return (lay_out_ladder(self.ladder, span, settings),)

    def prepare(self, observation: Observation, shared_band: Band | None = None) -> EvenSeries:
        step = max(each.weighted.series.step for each in observation.streams)
        if self.ladder.windows.durations[0] < _FEWEST_SAMPLES * step:
            warnings.warn(
                f"these data have a sample every {step:.3g} s, and a loud signal that lasts under "
                f"{_FEWEST_SAMPLES * step:.0f} s may be removed as a burst of noise. Give a longer "
                "--duration, or data with a wider band.",
                InputWarning,
                stacklevel=2,
            )
        return resample(observation, self.ladder, shared_band or self.ladder.band)

    def scan(self, prepared: Any, grid: Grid, sub_band: int, keep_grid: bool) -> LadderChunk:
        assert isinstance(grid, LadderGrid)
        edges, model = grid.edges(sub_band), grid.phase_model
        rows = np.stack([scan_rung(prepared, self.ladder, number, edges) for number in grid.rungs], axis=-1)
        peak, frequency, lambda_offset, mu_offset, onset = rows[..., None]
        lambdas, mus = central_lambda(model) + lambda_offset, central_mu(model) + mu_offset
        return LadderChunk(peak.astype(np.float32), frequency, None, lambdas, mus, onset)

    def memory(self, layout: Layout, samples: float) -> TaskMemory:
        part, ladder = layout.first_slice.band, self.ladder
        rate = part.high - part.low + 2 * margin(ladder)
        count = bins_needed(Band(part.phase_model, 0, rate), 0, 1.01 * layout.grid.span)
        longest = rate * max(rung.span for rung in ladder.rungs)
        preparing = FILTERED_BYTES * samples + resampling_bytes(count) + _PREPARING_BYTES * count
        scanning = _SCANNING_BYTES * longest + _FIXED_BYTES
        # The follow-up prepares the slice again, to measure its tails.
        return TaskMemory(
            preparing, _PREPARED_BYTES * count, scanning, preparing + scanning + _INJECTING_BYTES
        )

    def from_atoms(self, atoms: Atoms) -> float:
        """The atoms must have the window's envelope in them: see `maps.windowed_atoms`."""
        return atoms.two_f

    def noise_scales(self, observation: Observation) -> Floats:
        return np.array([2.0, 2.0])

    def trials(self, grids: list[Grid], segments: Floats) -> Trials:
        return ladder_trials(self.ladder, grids)

    def inject(
        self,
        observation: Observation,
        grid: Grid,
        signals: Template,
        rng: np.random.Generator,
        orientation: Orientation = ISOTROPIC,
    ) -> Injections:
        assert isinstance(signals, Transients)
        centre = Centre.of(grid.band)
        return inject(
            Exposure.observed(observation, self.ladder.windows),
            self.ladder,
            centre,
            signals,
            rng,
            orientation,
        )
