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
from nbdask.search.grid import Axis
from nbdask.search.labels import Labels
from nbdask.search.layout import Chunk, ChunkIndex, Layout
from nbdask.search.parameters import template_of
from nbdask.search.reductions import chunk_values, loudest
from nbdask.timing.template import central_lambda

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
    #: The loudest template in each column of the map: statistic, frequency, row and spin-down, by column.
    events: dict[int, _Event]


@dataclass(frozen=True)
class Canvas:
    """The values at the edges of the map. Its rows are the first dimension, which is usually λ."""

    frequency: tuple[float, float]
    rows: tuple[float, float]

    @classmethod
    def covering(cls, layouts: Sequence[Layout]) -> "Canvas":
        def ends(axes: list[Axis]) -> tuple[float, float]:
            return min(a.first - a.step / 2 for a in axes), max(a.last + a.step / 2 for a in axes)

        grids, up = [each.grid for each in layouts], next(iter(layouts[0].dimensions))
        return cls(ends([grid.frequency for grid in grids]), ends([grid[up] for grid in grids]))

    def preview(self, scanned: Chunk, layout: Layout, index: ChunkIndex) -> Preview:
        """Reduce the peaks of a chunk to the pixels of the map, by taking maxima."""
        layout = layout.stored
        grid = layout.chunk(index)
        up, peak = grid[next(iter(layout.dimensions))], scanned.peak
        columns, sub_bands = _pixels(grid.frequency, layout.sub_band, self.frequency, COLUMNS)
        rows, firsts = _pixels(up, 1, self.rows, ROWS)
        plane = np.fmax.reduce(peak.reshape(len(peak), len(up), -1), axis=2)
        pixels = np.fmax.reduceat(np.fmax.reduceat(plane, firsts, axis=1), sub_bands, axis=0)

        row = up.values.reshape(-1, *(1,) * (peak.ndim - 2))
        best = loudest(chunk_values(scanned, layout, index) | {"row": row}, 1)
        spindowns = template_of(best, grid.phase_model).spindown(grid.phase_model)
        found = np.c_[best["statistic"], best["frequency"], best["row"], spindowns]
        low, high = self.frequency
        # Louder events come later, and so replace the others in their column.
        found = found[np.argsort(found[:, 0])]
        indices = np.clip((found[:, 1] - low) / (high - low) * COLUMNS, 0, COLUMNS - 1).astype(int)
        events = dict(zip(indices.tolist(), map(tuple, found.tolist()), strict=True))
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

    def __init__(self, layouts: Sequence[Layout], labels: Labels, p_threshold: float, reused: int) -> None:
        """``reused`` is the number of templates that an earlier run searched."""
        grids = [layout.grid for layout in layouts]
        self.canvas, self._up = Canvas.covering(layouts), next(iter(layouts[0].dimensions))
        self._phase_model, self._labels, self._p_threshold = grids[0].phase_model, labels, p_threshold
        self._trials = np.array([part.templates for layout in layouts for part in layout.slices], float)
        self._tables = np.full((len(self._trials), labels.table_length), np.nan)
        self._sub_band = max(layout.sub_band * layout.grid.frequency.step for layout in layouts)
        self._total, self._reused = sum(grid.templates for grid in grids), reused
        self.is_unfinished = reused < self._total
        self._map = np.full((COLUMNS, ROWS), np.nan, np.float32)
        self._events: dict[int, _Event] = {}
        #: Times, and the templates done by each: at most one entry a second, and the newest.
        self._history = deque([(time.monotonic(), reused)])
        self._lock = threading.Lock()

    def note_noise(self, slice_number: int, tables: Floats) -> None:
        with self._lock:
            self._tables[slice_number] = np.ravel(tables)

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
            picture, events, tables = self._map.copy(), dict(self._events), self._tables.copy()
            (since, before), (last, done) = self._history[0], self._history[-1]
        end = last if done == self._total else time.monotonic()
        rate = (done - before) / (end - since) if done > before and end > since else None
        origin = self._up.origin(self._phase_model)
        less = f", less {origin:.5e}" if origin else ""
        return {
            "pulsar": self._phase_model.pulsar.name,
            "statistic": self._labels.statistic,
            "templates": {"total": self._total, "done": done, "reused": self._reused},
            "templates_per_second": rate,
            "seconds_left": (self._total - done) / rate if rate else None,
            "threshold": self._threshold(tables),
            "p_threshold": self._p_threshold,
            "frequency": self.canvas.frequency,
            "rows": self.canvas.rows,
            "row_name": self._up.scale or f"{self._up.description}{less}, {self._up.unit or 'no unit'}",
            "central_lambda": central_lambda(self._phase_model),
            "map": _encode(picture),
            "events": list(events.values()),
            "loudest": [
                dict(zip(("statistic", "frequency", "row", "spindown"), each, strict=True))
                for each in self._distinct(list(events.values()))
            ],
        }

    def _threshold(self, tables: Floats) -> float | None:
        """For independent templates. Slices not yet read count as average ones."""
        known = ~np.isnan(tables[:, 0])
        if not known.any():
            return None
        tables[~known] = tables[known].mean(axis=0)
        return self._labels.distribution(tables).isf(self._p_threshold, self._trials)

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
        fraction = np.log(picture[filled] / low) / max(math.log(high / low), 1e-9)
        levels[filled] = 1 + np.rint(254 * np.clip(fraction, 0, 1))
    text = base64.b64encode(levels.tobytes()).decode()
    return {"columns": COLUMNS, "rows": ROWS, "low": low, "high": high, "levels": text}


@dataclass(frozen=True)
class Monitor:
    bar: Any
    board: Board | None

    @property
    def preview(self) -> Any:
        """The function with which a worker reduces a chunk for the dashboard, or None if none is wanted."""
        # A search that has no chunk left ends too soon for its map to be worth reading back.
        return self.board.canvas.preview if self.board and self.board.is_unfinished else None

    def note_chunk(self, result: tuple[int, Any]) -> None:
        """``result`` is the number of new templates, and the preview if there is one."""
        self.bar.update(result[0])
        if self.board and result[1]:
            self.board.note_chunk(result[1], result[0])

    def note_noise(self, slice_number: int, scales: Floats) -> None:
        if self.board:
            self.board.note_noise(slice_number, scales)
