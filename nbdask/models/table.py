"""The table of signal models, and the settings that choose among them, as keyword arguments."""

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, TypedDict, TypeVar

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io.sources.band import Band
from nbdask.model import ModelSettings, SignalModel
from nbdask.models.coherent.model import Coherent
from nbdask.models.semicoherent.model import SemiCoherent
from nbdask.models.transient.model import Transient
from nbdask.physics.units import Instant
from nbdask.report.sections import Sections
from nbdask.search.settings import Settings, flag

#: The first is the default. Each other one is chosen by its options.
MODELS: list[type[SignalModel]] = [Coherent, SemiCoherent, Transient]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def model_options() -> dict[str, Mapping[str, Any]]:
    """The `ModelSettings.options` of all the models."""
    return {name: each for model in MODELS for name, each in model.settings.options().items()}


def setting_names() -> list[str]:
    return [*(each.name for each in fields(Settings)), *model_options()]


def model_for(keywords: Mapping[str, object]) -> type[SignalModel]:
    """The first model that has all the options which these settings give."""
    given = [name for name in model_options() if keywords.get(name) is not None]
    for model in MODELS:
        if all(name in model.settings.options() for name in given):
            return model
    firsts = {next((name for name in each.settings.options() if name in given), "") for each in MODELS} - {""}
    raise InputError(
        f"{' and '.join(map(flag, sorted(firsts, reverse=True)))} are two kinds of search. Give only one."
    )


def make_settings(keywords: Mapping[str, Any]) -> ModelSettings:
    options = model_options()
    given = {name: each for name, each in keywords.items() if each is not None or name not in options}
    return model_for(given).settings(**given)


def make_model(settings: ModelSettings, band: Band, span: float, times: Floats) -> SignalModel:
    return settings.define(band, span, times) or Coherent.covering(band, span, settings)


def sections_named(name: str | None) -> type[Sections]:
    """A result of release 1.0.0 names no model. One of a model that is not known gets the plain sections."""
    return next((each.sections for each in MODELS if name in (each.name, None)), Sections)


def sections_of(content: Mapping[str, Any]) -> Sections:
    """A result or a plan, with what its signal model adds to its summary and its report."""
    return sections_named(content.get("signal_model"))(dict(content))


class Keywords(TypedDict, total=False):
    """The fields of every `ModelSettings`, for editors. A test holds the two equal."""

    band: float | None
    delta: float | None
    frequency: tuple[float, float] | None
    spindown: tuple[float, float] | None
    second_spindown: tuple[float, float] | None
    harmonic: float
    grid: Literal["fine", "paper"]
    mismatch: float
    statistic: Literal["S", "2F"]
    p_threshold: float
    keep: Literal["auto", "grid", "peaks"]
    sub_band: float
    confidence: float
    distance: float | None
    transient: Literal["rect", "exp"] | None
    onset: tuple[Instant, Instant] | None
    duration: tuple[float | str, float | str] | None
    orientation: Sequence[float] | None
    h0_max: float | None
    calibration_error: Mapping[str, tuple[float, float]] | Sequence[str] | str | None
    coherence_time: float | str | None


class _UnknownKeywordError(InputError, TypeError):
    """It is also the error that Python gives for an unknown keyword."""


def showing_settings(function: _Function) -> _Function:
    """List each setting in the signature of a function that takes ``**settings``."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    shown = [
        inspect.Parameter(each.name, rest.KEYWORD_ONLY, default=each.default, annotation=each.type)
        for each in {each.name: each for model in MODELS for each in fields(model.settings)}.values()
        if each.name not in signature.parameters
    ]
    parameters = [*own, *shown, rest.replace(annotation=rest.empty)]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function


def settings_from(keywords: Mapping[str, Any], *functions: Callable[..., Any]) -> ModelSettings:
    """The settings. An unknown keyword may be meant for one of ``functions``, of which the first got it."""
    homes = {name: each for each in functions[::-1] for name in inspect.signature(each).parameters}
    homes |= dict.fromkeys(setting_names(), functions[0])
    for name in sorted(keywords.keys() - set(setting_names())):
        names = homes.keys() - {"self", "settings"}
        nearest = difflib.get_close_matches(name.lower(), names, 1, cutoff=0)[0]
        place = "" if homes[nearest] is functions[0] else f", which is an argument of {_name(homes[nearest])}"
        raise _UnknownKeywordError(
            f"{_name(functions[0])} has no keyword {name!r}. Did you mean {nearest}{place}?"
        )
    return make_settings(keywords)


def _name(function: Callable[..., Any]) -> str:
    return function.__qualname__.removesuffix(".__init__")
