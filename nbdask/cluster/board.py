"""What the dashboard page shows of a search. Its size does not depend on the size of the search."""

import base64
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.search.grid import Axis, Grid
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.resampling import Chunk
from nbdask.statistics.noise import noise_threshold
from nbdask.statistics.statistic import Statistic
from nbdask.timing.template import Template, central_lambda

COLUMNS, ROWS = 320, 128
_LISTED = 8
#: The speed is the mean over about this long, so that it follows workers that come and go.
_RATE_SECONDS = 120.0
_Event = tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class Preview:
    """A finished chunk, at the resolution of the page."""

    #: Where ``pixels`` go in the map, which has frequency along its first axis.
    place: tuple[slice, slice]
    pixels: Floats
    #: The loudest template in each column of the map: statistic, frequency, row and λ offset, by column.
    events: dict[int, _Event]


@dataclass(frozen=True)
class Canvas:
    """The values at the edges of the map. Its rows are the `Grid.columns`, which are usually λ offsets."""

    frequency: tuple[float, float]
    rows: tuple[float, float]

    @classmethod
    def covering(cls, grids: Sequence[Grid]) -> "Canvas":
        def ends(axes: list[Axis]) -> tuple[float, float]:
            return min(a.first - a.step / 2 for a in axes), max(a.last + a.step / 2 for a in axes)

        return cls(ends([grid.frequency for grid in grids]), ends([grid.columns for grid in grids]))

    def preview(self, scanned: Chunk, layout: Layout, index: ChunkIndex) -> Preview:
        """Reduce the peaks of a chunk to the pixels of the map, by taking maxima."""
        chunk, sub_band = layout.chunk(index), layout.sub_band
        peak, peak_frequency = scanned.peak[..., 0], scanned.peak_frequency[..., 0]
        columns, sub_bands = _pixels(chunk.frequency, sub_band, self.frequency, COLUMNS)
        rows, lambdas = _pixels(chunk.columns, 1, self.rows, ROWS)
        pixels = np.maximum.reduceat(np.maximum.reduceat(peak, lambdas, axis=1), sub_bands, axis=0)

        best = np.arange(len(peak)), peak.argmax(axis=1)
        values, frequencies = peak[best], peak_frequency[best]
        heights, offsets = chunk.columns.values[best[1]], chunk.lambda_offsets_of(scanned)[best]
        low, high = self.frequency
        # Louder events come later, and so replace the others in their column.
        order = np.argsort(values)
        places = np.clip((frequencies[order] - low) / (high - low) * COLUMNS, 0, COLUMNS - 1).astype(int)
        loudest = dict(zip(places.tolist(), order.tolist(), strict=True))
        events = {
            column: (float(values[row]), float(frequencies[row]), float(heights[row]), float(offsets[row]))
            for column, row in loudest.items()
        }
        return Preview((columns, rows), pixels, events)


def _pixels(axis: Axis, group: int, ends: tuple[float, float], count: int) -> tuple[slice, Any]:
    """The pixels that the axis's cells touch, and the first group of ``group`` cells in each of them."""
    width, start = (ends[1] - ends[0]) / count, axis.first - axis.step / 2 - ends[0]
    first = min(int(start / width + 1e-6), count - 1)
    stop = min(max(math.ceil((start + len(axis) * axis.step) / width - 1e-6), first + 1), count)
    groups = np.floor((np.arange(first, stop) * width - start) / (group * axis.step) + 1e-6).astype(int)
    groups[0] = 0
    return slice(first, stop), np.clip(groups, 0, (len(axis) - 1) // group)


class Board:
    """One search's progress. The search writes to it, and the dashboard's thread reads it."""

    def __init__(
        self, layouts: Sequence[Layout], statistic: Statistic, p_threshold: float, reused: int
    ) -> None:
        """``reused`` is the number of templates that an earlier run searched."""
        grids = [layout.grid for layout in layouts]
        self.canvas, self._row_name = Canvas.covering(grids), grids[0].column_name
        self._phase_model, self._statistic, self._p_threshold = grids[0].phase_model, statistic, p_threshold
        self._trials = np.array([part.templates for layout in layouts for part in layout.slices], float)
        self._scales = np.full((len(self._trials), layouts[0].noise_terms), np.nan)
        self._sub_band = max(layout.sub_band * layout.grid.frequency.step for layout in layouts)
        self._total, self._reused = sum(grid.templates for grid in grids), reused
        self.is_unfinished = reused < self._total
        self._map = np.full((COLUMNS, ROWS), np.nan, np.float32)
        self._events: dict[int, _Event] = {}
        #: Times, and the templates done by each: at most one entry a second, and the newest.
        self._history = deque([(time.monotonic(), reused)])
        self._lock = threading.Lock()

    def note_noise(self, slice_number: int, scales: Floats) -> None:
        with self._lock:
            self._scales[slice_number] = np.ravel(scales)

    def note_chunk(self, preview: Preview, new_templates: int) -> None:
        with self._lock:
            self._map[preview.place] = np.fmax(self._map[preview.place], preview.pixels)
            for column, event in preview.events.items():
                self._events[column] = max(event, self._events.get(column, event))
            if new_templates:
                now, history = time.monotonic(), self._history
                done = history[-1][1] + new_templates
                if len(history) > 2 and now - history[-2][0] < 1:
                    history.pop()
                history.append((now, done))
                while len(history) > 10 and now - history[1][0] > _RATE_SECONDS:
                    history.popleft()

    def to_json(self) -> dict[str, Any]:
        with self._lock:
            picture, events, scales = self._map.copy(), dict(self._events), self._scales.copy()
            (since, before), (last, done) = self._history[0], self._history[-1]
        end = last if done == self._total else time.monotonic()
        rate = (done - before) / (end - since) if done > before and end > since else None
        return {
            "pulsar": self._phase_model.pulsar.name,
            "statistic": self._statistic.name,
            "templates": {"total": self._total, "done": done, "reused": self._reused},
            "templates_per_second": rate,
            "seconds_left": (self._total - done) / rate if rate else None,
            "threshold": self._threshold(scales),
            "p_threshold": self._p_threshold,
            "frequency": self.canvas.frequency,
            "rows": self.canvas.rows,
            "row_name": self._row_name,
            "central_lambda": central_lambda(self._phase_model),
            "map": _encode(picture),
            "events": list(events.values()),
            "loudest": [
                {
                    "statistic": value,
                    "frequency": frequency,
                    "row": row,
                    "spindown": Template(frequency, offset).spindown(self._phase_model),
                }
                for value, frequency, row, offset in self._distinct(list(events.values()))
            ],
        }

    def _threshold(self, scales: Floats) -> float | None:
        """For Gaussian noise and independent templates. Slices not yet read count as average ones."""
        known = ~np.isnan(scales[:, 0])
        if not known.any():
            return None
        scales[~known] = scales[known].mean(axis=0)
        return noise_threshold(self._p_threshold, scales, self._trials, self._statistic.p_value)

    def _distinct(self, events: list[_Event]) -> list[_Event]:
        """The loudest events that have no louder one beside them, so that sidelobes do not fill the list."""
        reach = 3 * max(self._sub_band, float(np.ptp(self.canvas.frequency)) / COLUMNS)
        events.sort(reverse=True)
        frequencies = np.array([event[1] for event in events])
        alone = (e for i, e in enumerate(events) if not (np.abs(frequencies[:i] - e[1]) <= reach).any())
        return list(alone)[:_LISTED]


def _encode(picture: Any) -> dict[str, Any]:
    """A byte for each pixel: 0 where nothing is finished, then a logarithmic scale from low to high."""
    filled = picture > 0
    levels = np.zeros(picture.shape, np.uint8)
    low = high = 1.0
    if filled.any():
        low, high = float(np.percentile(picture[filled], 2)), float(picture[filled].max())
        share = np.log(picture[filled] / low) / max(math.log(high / low), 1e-9)
        levels[filled] = 1 + np.rint(254 * np.clip(share, 0, 1))
    text = base64.b64encode(levels.tobytes()).decode()
    return {"columns": COLUMNS, "rows": ROWS, "low": low, "high": high, "levels": text}
