"""A signal model that the package does not know: a signal whose amplitude rises or falls evenly.

It has an option, an axis, a veto and a row in the summary of its own, and it measures its noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from nbdask.followup.vetoes.detectors import DETECTORS
from nbdask.followup.vetoes.lines import STATIONARY_LINE
from nbdask.followup.vetting import Outcome, Veto, vet
from nbdask.model import ModelSettings, option
from nbdask.models.coherent import fit, injections
from nbdask.models.coherent.scanning import resample_and_filter
from nbdask.models.continuous import ContinuousModel
from nbdask.planning.forecast import coherent_outlook, planned_threshold
from nbdask.report.sections import Sections
from nbdask.search.filtered import apply_filter
from nbdask.search.graph import Prepared
from nbdask.search.grid import Axis, make_grids
from nbdask.search.labels import Labels
from nbdask.search.layout import lay_out
from nbdask.search.observation import Observation
from nbdask.search.parameters import Parameter, template_of
from nbdask.statistics.distributions import Empirical
from nbdask.statistics.matched_filter import STATISTICS, whitening

RAMP = Parameter("ramp", "relative change of the amplitude over half the data")
QUANTILES = 8


@dataclass(frozen=True, kw_only=True)
class RampSettings(ModelSettings):
    ramps: int = option(type=int, metavar="N", help="the number of slopes of the amplitude")

    def define(self, band, span, times):
        ramps = Axis(-0.5, 1 / (self.ramps - 1), range(self.ramps))
        return Ramp(
            band, lay_out([each.with_axes({RAMP: ramps}) for each in make_grids(band, span, self)], self)
        )


class RampSections(Sections):
    statistic, columns = "R", ("ramp",)

    def event_rows(self, event):
        return {"ramp": f"{event['ramp']:+.2f}"}


@dataclass(frozen=True, eq=False)
class RampSeries(Prepared):
    observation: Observation

    def scan(self, grid, sub_band, keep_grid):
        (slope,) = grid[RAMP].values / (grid.span / 2)
        streams = (
            replace(each, patterns=(each.patterns * (1 + slope * each.tau)).astype("f4"))
            for each in self.observation.streams
        )
        ramped = replace(self.observation, streams=tuple(streams))
        return resample_and_filter(apply_filter(ramped, whitening(ramped.matrix)), grid, sub_band, keep_grid)


def _is_finite(outlier):
    return Outcome("passed" if np.isfinite(outlier.peak.two_f) else "vetoed", "Its 2F is a number.")


@dataclass(frozen=True, eq=False)
class Ramp(ContinuousModel):
    name, settings, sections = "ramp", RampSettings, RampSections
    labels = Labels("R", Empirical, QUANTILES)
    vetoes = Veto("finite", _is_finite), STATIONARY_LINE, DETECTORS

    def prepare(self, observation, band, is_shared):
        return RampSeries(observation)

    def noise_table(self, observation):
        """From the data with random phases, in which no signal is left."""
        filtered, rng = apply_filter(observation, whitening(observation.matrix)), np.random.default_rng(0)
        scrambled = filtered.series * np.exp(2j * np.pi * rng.random(len(filtered.tau)))
        return Empirical.measured(np.sum(np.abs(np.fft.fft(scrambled)) ** 2, axis=0), QUANTILES).table

    def vet(self, observation, peak, criteria):
        start = template_of(peak, observation.phase_model)
        event = vet(fit.CoherentFit.of(observation, start, float(peak["statistic"]), criteria), self.vetoes)
        return replace(event, details={**event.details, "ramp": float(peak["ramp"])})

    def describe(self, observation, peak, criteria):
        return replace(fit.describe(observation, peak, criteria), details={"ramp": float(peak["ramp"])})

    def inject(self, data, signals, request):
        return injections.inject(data, whitening(data.matrix), signals, request)

    def forecast(self, conditions):
        noise = Empirical(stats.chi2.isf(0.5 ** np.arange(QUANTILES), 4))
        trials = self.trials([each.grid for each in self.layouts], conditions.times)
        outlook = coherent_outlook(STATISTICS["2F"], self.band, self.layouts, conditions)
        threshold = planned_threshold(noise, trials, conditions.settings.p_threshold)
        return replace(outlook, threshold=threshold, noise_table=noise.table, noncentralities=None)
