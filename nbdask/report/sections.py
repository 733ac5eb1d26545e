"""What a signal model says in the summary and the report of a result, and in the summary of a plan."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from nbdask.content import Content
from nbdask.report.pooling import grid_map
from nbdask.report.text import percent, with_error
from nbdask.store.evidence import Evidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Json: TypeAlias = Mapping[str, Any]


class Sections(Content):
    """A result or a plan. A signal model subclasses it. The defaults suit a signal that is always on."""

    #: The word for its signals in the heading of the report, and what a campaign adds to a folder's name.
    kind, folder_suffix = "continuous", ""
    #: The campaign's table that it belongs in, and the keys in `credits` of its own methods.
    table = "narrow-band"
    methods: tuple[str, ...] = ("5-vector",)
    #: Whether its limit may be drawn beside those of continuous signals, and a coherent search's forecast.
    has_continuous_limit, has_coherent_limit = True, False
    #: The keys that it adds to ``candidates.csv``, and to the report's parameters with their symbol and unit.
    columns: tuple[str, ...] = ()
    parameters: Mapping[str, tuple[str, str]] = MappingProxyType({})
    #: The checks that veto nothing, but say why the parameters may be wrong.
    warning_checks: tuple[str, ...] = ("region", "sidelobe", "fluctuation")
    #: The names of all its `figures`. Those of an event have a description and a caption for the page.
    figure_names: tuple[str, ...] = ()
    captions: Mapping[str, tuple[str, str]] = MappingProxyType({})

    @property
    def statistic(self) -> str:
        return str(self["settings"]["statistic"])

    def page(self) -> str:
        """The template of ``report.html``. It may replace the blocks of ``page.html``."""
        return '{% extends "page.html" %}'

    def own_headline(self, shown: Callable[[str], str]) -> str:
        """What follows the source's name, if not a grid's verdict. ``shown`` typesets numbers."""
        return ""

    def own_outlier(self) -> str:
        """Its outlier and what to try next, if not as for a grid."""
        return ""

    def own_rows(self) -> dict[str, str]:
        """The rows that come before the targeted result's, if not those of a grid."""
        return {}

    def figures(self, evidence: Evidence) -> Iterator[tuple[str, "Figure"]]:
        """The name and the figure of each plot of its own."""
        return iter(())

    def stored_evidence(self, datasets: Sequence[xr.Dataset]) -> Evidence:
        """The evidence of a ``--quick`` search, from its Datasets alone."""
        return Evidence(grid_map(datasets).compute())

    def row_values(self) -> dict[str, Any]:
        """Its own keys of a campaign's row."""
        return {}

    def size_rows(self, event: Json) -> dict[str, str]:
        """The rows that describe the templates. ``event`` is the headline's, and empty in a plan."""
        counts = f"{self['frequency_bins']:,} f × {self['lambda_bins']:,} λ"
        counts += f" × {self['mu_bins']:,} μ" * (self["mu_bins"] > 1)
        counts += f" × {self['timing_solutions']:,} solutions" if self.get("timing_solutions", 1) > 1 else ""
        counts += f" at most, in {self['grids']} grids" * (self["grids"] > 1)
        counts += " at most" * (self["grids"] == 1 and "age" in self["settings"] and self["mu_bins"] > 1)
        return {"templates": f"{self['templates']:,} ({counts})"}

    def event_clause(self, event: Json) -> str:
        """What follows an event's frequency and SNR in the headline."""
        return ""

    def event_rows(self, event: Json) -> dict[str, str]:
        """The rows that follow the frequency of the headline's event."""
        return {}

    def signal_rows(self, event: Json) -> dict[str, str]:
        """The rows that follow the amplitude of a signal or an outlier."""
        return {}

    def refined_text(self, event: Json) -> str:
        """How loud the event is between the grid's points."""
        return f"2F reaches {event['twoF']:.1f}"

    def outlier_clause(self, event: Json) -> str:
        """What explains an outlier, after the tests that it failed."""
        return ""

    def follow_up(self, event: Json, failed: Mapping[str, Json]) -> tuple[list[str], str]:
        """Options for an outlier's next search, and further advice. ``failed`` has the tests' numbers."""
        return [], ""

    def limit_clause(self, limit: Json) -> str:
        """What follows ``h0 < …`` in the headline."""
        return ""

    def limit_rows(self, limit: Json) -> dict[str, str]:
        found = {
            "upper limit": f"h0 < {with_error(limit, 'h0')}, H0 < {with_error(limit, 'H0')}",
            "sub-bands": f"median h0 < {limit['median_sub_band_h0']:.2e}",
        }
        if limit.get("depth"):
            found["upper limit"] += f", depth {limit['depth']:.0f} /√Hz"
        if limit["distance_kpc"] is not None:
            size = "α < {alpha:.2e}" if limit.get("alpha") else "ε < {ellipticity:.2e}, Q22 < {Q22:.2e} kg m²"
            found["the star"] = (size + " at {distance_kpc:.3g} kpc").format(**limit)
        if limit.get("age_limit"):
            found["age"] = "h0 < {age_ratio:.3g} × the age limit of {age_limit:.2e}".format(**limit)
        if limit["spindown_ratio"] is not None:
            found["spin-down"] = (
                "h0 < {spindown_ratio:.3g} × the spin-down limit of {spindown_limit:.2e}".format(**limit)
            )
            if intrinsic := limit.get("intrinsic_spindown_limit"):
                found["spin-down"] += f" (intrinsic: {intrinsic:.2e})"
            found["spin-down"] += _limit_frequency(limit)
        if (ranges := limit.get("beaten_ranges")) is not None:
            where = ", ".join(f"{low:.7g} to {high:.7g} Hz" for low, high in ranges[:3])
            where += f" and {len(ranges) - 3} more ranges" * (len(ranges) > 3)
            found["beaten"] = (
                f"the {indirect_name(limit)} is beaten {f'from {where}' if ranges else 'in no whole band'}, "
                f"and at {percent(limit['beaten_fraction'], 3)} of all the frequencies"
            )
        return found

    def sensitivity_rows(self, h_min: Json) -> dict[str, str]:
        found = "h0 = {h0:.2e} or H0 = {H0:.2e}, detected {confidence:.0%} of the time"
        found += "; depth {depth:.0f} /√Hz" * ("depth" in h_min) + "; α = {alpha:.2e}" * ("alpha" in h_min)
        if h_min["spindown_limit"]:
            limit = "h0 = {spindown_limit:.2e} from the spin-down" + _limit_frequency(h_min)
            limit += "; h_min is {spindown_ratio:.3g} times that"
        elif h_min.get("age_limit"):
            limit = "h0 = {age_limit:.2e} from the age; h_min is {age_ratio:.3g} times that"
        elif self["pulsar"]["distance_kpc"] is None and self["settings"]["distance"] is None:
            name = "age" if "age" in self["settings"] else "spin-down"
            limit = f"the {name} limit needs a distance: give --distance KPC"
        else:
            limit = "the spin-down limit is for a star that slows down, at twice its rotation frequency"
        return {"h_min": found.format(**h_min), "limit": limit.format(**h_min)}

    def plan_lines(self) -> list[str]:
        """The lines that follow the rows of a plan."""
        return []


def indirect_name(limit: Json) -> str:
    return "age limit" if limit.get("age_limit") else "spin-down limit"


def _limit_frequency(limit: Json) -> str:
    """An r-mode's spin-down limit holds at one frequency."""
    return f" at {frequency:.5g} Hz" if (frequency := limit.get("spindown_limit_frequency")) else ""


def leading_limit(result: Json) -> Json | None:
    """The limit to quote. After a split at glitches it is that of all the segments, if they have one."""
    combined = result.get("combined") or {}
    if combined.get("upper_limit"):
        return {**combined["upper_limit"], "stretch": combined["folder"]}
    return result["upper_limit"]  # type: ignore[no-any-return]
