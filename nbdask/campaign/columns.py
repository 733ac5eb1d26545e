"""The columns of a paper's tables: each one's value, headings and digits."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any

from nbdask.campaign.rows import LISTS, Row, harmonic_name
from nbdask.errors import InputError
from nbdask.physics.constants import DAY
from nbdask.report.text import probability

ABSENT = "–"
#: An intrinsic spin-down limit is shown if it is lower than the observed one by more than this fraction.
_NOTICEABLE = 0.01


@dataclass(frozen=True)
class Column:
    #: As users choose it, and as an Astropy table has it.
    name: str
    heading: str
    latex: str
    #: In SI units, apart from ``distance_kpc``.
    value: Callable[[Row], Any]
    form: str | Callable[[Any], str] = ".3g"
    #: The unit in which it is printed, and the size of that unit.
    unit: str = ""
    size: float = 1.0
    #: Unless it is asked for, it is left out of a table in which it says nothing new of any row.
    is_informative: Callable[[Row], bool] = bool

    @property
    def title(self) -> str:
        return f"{self.heading} ({self.unit})" if self.unit else self.heading

    def cell(self, row: Row) -> str:
        if (value := self.value(row)) is None:
            return ABSENT
        if isinstance(value, str | bool):
            return str(value)
        return self.form(value) if callable(self.form) else format(value / self.size, self.form).rstrip(".")


def _p_value(value: float) -> str:
    return probability(value).removeprefix("= ")


def _middle(name: str) -> Callable[[Row], float | None]:
    ends = attrgetter(f"{name}_low", f"{name}_high")
    return lambda row: None if None in ends(row) else sum(ends(row)) / 2


def _width(name: str) -> Callable[[Row], float | None]:
    ends = attrgetter(f"{name}_low", f"{name}_high")
    return lambda row: None if None in ends(row) else ends(row)[1] - ends(row)[0]


def _intrinsic(limit: str) -> Callable[[Row], float | None]:
    def ratio(row: Row) -> float | None:
        h0, intrinsic = getattr(row, limit), row.intrinsic_spindown_limit
        is_lower = h0 and intrinsic and intrinsic < (1 - _NOTICEABLE) * (row.spindown_limit or 0)
        return h0 / intrinsic if is_lower else None

    return ratio


def _glitch_ratio(row: Row) -> float | None:
    return min((h0 / glitch for _, h0, glitch in row.duration_limits if glitch), default=None)


def _has_candidate(row: Row) -> bool:
    return row.status != "no signal"


def _of(name: str, heading: str, latex: str, form: Any = ".3g", unit: str = "", **more: Any) -> Column:
    return Column(name, heading, latex, more.pop("value", attrgetter(name)), form, unit, **more)


_DAYS: dict[str, Any] = {"unit": "d", "size": DAY}
_SOURCE = (
    _of("harmonic", "Mode", "Mode", harmonic_name, is_informative=lambda row: row.harmonic != 2),
    _of("emission", "Emission", "Emission", is_informative=lambda row: not row.has_usual_emission),
    _of("frequency", "f", "$f$", ".2f", "Hz", value=_middle("frequency")),
)
_STAR = (
    _of("distance_kpc", "d", "$d$", unit="kpc"),
    _of("spindown_limit", "Spin-down", r"$h_\mathrm{sd}$", ".1e"),
)
_REGION = (
    _of("band", "Δf", r"$\Delta f$", ",.1f", "mHz", size=1e-3, value=_width("frequency")),
    _of("spindown", "ḟ", r"$\dot f$", ".2e", "Hz/s", value=_middle("spindown")),
    _of("spindown_width", "Δḟ", r"$\Delta\dot f$", ".1e", "Hz/s", value=_width("spindown")),
    _of("second_spindown_width", "Δf̈", r"$\Delta\ddot f$", ".1e", "Hz/s²", value=_width("second_spindown")),
    _of("coherence_time", "Coherence", r"$T_\mathrm{coh}$", **_DAYS),
)
_OUTCOME = (
    _of("status", "Result", "Result", is_informative=_has_candidate),
    _of("p_overall", "p", "$p$", _p_value),
    _of("p_campaign", "p, all trials", r"$p_\mathrm{all}$", _p_value, is_informative=_has_candidate),
)


def _limits(prefix: str) -> tuple[Column, ...]:
    """The same columns serve the search's limit and the targeted one."""

    def own(name: str, *others: Any) -> Column:
        return _of(name, *others, value=attrgetter(prefix + name))

    ratio = r"$h_0^\mathrm{lim}/h_\mathrm{sd}"
    intrinsic = _intrinsic(f"{prefix}h0_limit")
    return (
        own("h0_limit", "h0 limit", r"$h_0^\mathrm{lim}$", ".2e"),
        own("depth", "Depth", "$D$", ".0f"),
        *_STAR,
        own("spindown_ratio", "Ratio", f"{ratio}$", "#.3g"),
        _of("intrinsic_ratio", "Intrinsic", ratio + r"^\mathrm{int}$", "#.3g", value=intrinsic),
        own("ellipticity", "ε limit", r"$\epsilon^\mathrm{lim}$", ".1e"),
        own("Q22", "Q22 limit", r"$Q_{22}^\mathrm{lim}$", ".1e", "kg m²"),
    )


#: The usual columns of a search for a continuous signal, of one for a transient, and of a targeted result.
CONTINUOUS = (
    *_SOURCE,
    *_REGION,
    *_OUTCOME,
    *_limits(""),
    _of("alpha", "α limit", r"$\alpha^\mathrm{lim}$", ".1e"),
    _of("age_limit", "Age limit", r"$h_\mathrm{age}$", ".1e"),
    _of("age_ratio", "Age ratio", r"$h_0^\mathrm{lim}/h_\mathrm{age}$", "#.3g"),
)
WINDOWED = (
    _of("onset_mjd", "Onset", "Onset", ".1f", "MJD"),
    _of("onset_width", "Range", "Range", **_DAYS, value=_width("onset")),
    _of("window", "Window", "Window"),
    *_SOURCE,
    *_REGION,
    _of("duration_low", "τ from", r"$\tau_\mathrm{min}$", **_DAYS),
    _of("duration_high", "τ to", r"$\tau_\mathrm{max}$", **_DAYS),
    *_OUTCOME,
    _of("h0_limit", "h0 limit", r"$h_0^\mathrm{lim}$", ".2e"),
    _of(
        "h0_limit_longest",
        "If longest",
        r"$h_0^\mathrm{lim}(\tau_\mathrm{max})$",
        ".2e",
        value=lambda row: row.duration_limits[-1][1] if row.duration_limits else None,
    ),
    _STAR[0],
    _of("glitch_ratio", "Ratio", r"$h_0^\mathrm{lim}/h_\mathrm{gl}$", "#.3g", value=_glitch_ratio),
)
TARGETED = (
    *_SOURCE[:2],
    _of("frequency", "f", "$f$", ".2f", "Hz", value=lambda row: row.targeted_frequency or row.centre),
    _of(
        "p_value",
        "p",
        "$p$",
        _p_value,
        value=lambda row: None if row.targeted_spoilt else row.targeted_p_value,
    ),
    _of(
        "p_campaign",
        "p, all trials",
        r"$p_\mathrm{all}$",
        _p_value,
        value=lambda row: row.p_campaign if row.targeted_only and not row.targeted_spoilt else None,
        is_informative=_has_candidate,
    ),
    _of("ln_bayes_factor", "ln B", r"$\ln B$", ".1f", value=attrgetter("targeted_ln_bayes_factor")),
    *_limits("targeted_"),
    _of("C21_limit", "C21 limit", r"$C_{21}^\mathrm{lim}$", ".2e", value=attrgetter("targeted_C21_limit")),
    _of("C22_limit", "C22 limit", r"$C_{22}^\mathrm{lim}$", ".2e", value=attrgetter("targeted_C22_limit")),
    _of("injected_h0", "Injected h0", r"$h_0^\mathrm{inj}$", ".2e"),
    _of("recovered_h0", "Recovered h0", r"$h_0^\mathrm{rec}$", ".2e"),
    _of("injected_cos_iota", "Injected cos ι", r"$\cos\iota^\mathrm{inj}$", ".2f"),
    _of("recovered_cos_iota", "Recovered cos ι", r"$\cos\iota^\mathrm{rec}$", ".2f"),
    _of("injection_p_value", "p, injection", r"$p_\mathrm{inj}$", _p_value),
)
#: Any other key of a row may be asked for too.
_OTHERS = {each.name: _of(each.name, each.name, "") for each in fields(Row) if each.name not in LISTS} | {
    "templates": _of("templates", "Templates", "$N$", ".1e"),
}


def checked_names(names: Iterable[str]) -> tuple[str, ...]:
    """The names of columns that a user has chosen. Every table starts with ``name``."""
    known = dict.fromkeys([*(each.name for each in (*CONTINUOUS, *WINDOWED, *TARGETED)), *_OTHERS])
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            cure = f"Did you mean {close[0]}?" if close else f"The columns are: {', '.join(known)}."
            raise InputError(f"There is no column {str(name)[:60]!r}. {cure}")
    return tuple(dict.fromkeys(names))


def chosen(usual: Sequence[Column], names: Sequence[str], rows: Sequence[Row]) -> tuple[Column, ...]:
    """The columns of these names that the rows have, or else the usual ones that say something."""
    finished = [row for row in rows if row.is_finished]
    if not names:
        return tuple(
            each
            for each in usual
            if any(each.value(row) is not None and each.is_informative(row) for row in finished)
        )
    # The keys of a search must not be taken for those of its targeted result.
    others = {
        name: each for name, each in _OTHERS.items() if usual is not TARGETED or name.startswith("targeted_")
    }
    known = others | {each.name: each for each in usual}
    found = (known[name] for name in names if name in known and name != "name")
    return tuple(each for each in found if any(each.value(row) is not None for row in finished))
