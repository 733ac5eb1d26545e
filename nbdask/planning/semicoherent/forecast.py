"""The plan of a semi-coherent search, and the table of sensitivity and cost against coherence time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.io.sources.band import Band
from nbdask.physics.constants import DAY
from nbdask.planning.exposure import BandExposure
from nbdask.planning.forecast import DRAWS, Outlook, forecast, gaussian_threshold, plan_content
from nbdask.planning.semicoherent.cost import scan_operations, seconds_per_operation
from nbdask.planning.semicoherent.sensitivity import GridLoss, Matrices, least_amplitude
from nbdask.search.layout import Layout
from nbdask.search.settings import Settings
from nbdask.statistics.coherent import Coherent
from nbdask.statistics.semicoherent.segments import Segments
from nbdask.statistics.semicoherent.statistic import SemiCoherent

#: The table has those of these coherence times, in days, that cut the data into 2 to 500 segments.
_DAYS, _SEGMENTS = (0.25, 1, 2, 5, 10, 30, 100, 365), (2, 500)


@dataclass(frozen=True, eq=False)
class SegmentPlanner:
    """Plans searches of one region and one set of data, at any coherence time."""

    band: Band
    settings: Settings
    exposure: BandExposure
    #: The GPS times at which any detector has data.
    times: Floats
    matrices: Matrices

    @cached_property
    def _seconds_per_operation(self) -> float:
        return seconds_per_operation()

    def forecast(self, statistic: SemiCoherent, layouts: tuple[Layout, ...]) -> dict[str, Any]:
        settings, matrices = self.settings, self.matrices(statistic.segments)
        scales = statistic.scales(matrices)
        threshold = gaussian_threshold(statistic, scales, layouts, self.times, settings)
        loss, h_min = GridLoss.of(layouts[-1].grid, self.band, statistic.segments, settings.mismatch), None
        if self.exposure.noise:
            h_min = least_amplitude(
                statistic, matrices, self.exposure, loss, threshold.value, settings, DRAWS
            )
        outlook = Outlook(threshold, scales, loss.losses(), h_min)
        return plan_content(statistic, self.band, layouts, settings, self.exposure, self.times, outlook)

    def chunk_seconds(self, layout: Layout) -> float:
        fraction = layout.chunk((0, 0, 0)).templates / layout.grid.templates
        return self._seconds_per_operation * scan_operations([layout]) * fraction

    def advice(self, coherent: Coherent, planned: dict[str, Any], *, timed: bool) -> list[dict[str, Any]]:
        """A row for some round coherence times, for that of the ``planned`` search, and for the span."""
        span, own = float(np.ptp(self.times)), min(self.settings.coherence_time or np.inf, np.ptp(self.times))
        lengths = {DAY * each for each in _DAYS if _SEGMENTS[0] <= span / (DAY * each) <= _SEGMENTS[1]}
        rows = []
        for length in sorted(lengths | {span, float(own)}):
            if length < span:
                summed = SemiCoherent(coherent, Segments.of(self.times, length))
                layouts = summed.layouts(self.band, span, replace(self.settings, grid="fine"))
                content = planned if length == own else self.forecast(summed, layouts)
            else:
                layouts = coherent.layouts(self.band, span, self.settings)
                arguments = coherent, self.band, layouts, self.settings, self.exposure, self.times
                content = planned if length == own else forecast(*arguments)[0]
            rows.append(
                {
                    "coherence_time": length,
                    "segments": content.get("coherent_segments", 1),
                    "templates": content["templates"],
                    "h0": content["sensitivity"] and content["sensitivity"]["h0"],
                    "scan_seconds": self._seconds_per_operation * scan_operations(layouts) if timed else None,
                    "planned": bool(length == own),
                }
            )
        return rows
