"""The par file of a star that rotates in step with a detected signal."""

import math
import re
from decimal import Context, Decimal
from fractions import Fraction

from nbdask.physics import constants
from nbdask.timing.angles import DEGREE
from nbdask.timing.monthly import is_monthly
from nbdask.timing.offsets import ECLIPTIC, EQUATORIAL, POSITION, Offsets, shifted, value_of, written_values
from nbdask.timing.par.entries import DAY, TDB_PER_TCB
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar, par_text
from nbdask.timing.series import shift_series
from nbdask.timing.template import Template, central_lambda, central_mu

#: The terms of a glitch that are in proportion to the rotation frequency.
_OF_GLITCHES = re.compile(r"GL(PH|F[012]|F0D\d?)_\d+")


def updated_par(phase_model: PhaseModel, offsets: Offsets, template: Template, harmonic: float) -> str | None:
    """The text for the signal of this ``template`` and these ``offsets``, in the par file's time scale.

    The errors of the old fit no longer apply, so it has none. A monthly ephemeris gives no text, because no
    key of a par file holds the spline that joins its rows.
    """
    pulsar = phase_model.pulsar
    if is_monthly(pulsar.text):
        return None
    values, moved = written_values(pulsar), PhaseModel(shifted(pulsar, offsets), phase_model.reference_gps)
    values = {key: each for key, each in values.items() if not re.fullmatch(r"[FP]\d+|START|FINISH", key)}
    ratio = Fraction(template.frequency) / Fraction(harmonic) / Fraction(moved.frequency)
    values |= {key: _written(ratio * value_of(pulsar, key)) for key in values if _OF_GLITCHES.fullmatch(key)}
    values |= _spin(moved, template, ratio, "PEPOCH" in values)
    for key, offset in offsets.items():
        if offset and key not in POSITION:
            values[key] = _written(value_of(pulsar, key) + Fraction(offset))
    if offsets.get("PB") and "FB0" in values:
        values["FB0"] = _written(
            value_of(pulsar, "FB0") * value_of(pulsar, "PB") / Fraction(values.pop("PB"))
        )
    if any(offsets.get(key) for key in POSITION):
        values = _with_position(values, moved.pulsar)
    return par_text(values)


def _spin(model: PhaseModel, template: Template, ratio: Fraction, has_epoch: bool) -> dict[str, str]:
    spin, reference = model.pulsar.spin, Fraction(model.reference_gps)
    epoch = spin.epoch_gps if has_epoch else Fraction(round(reference / DAY) * DAY)
    # δλ·τ² + δμ·τ³ as a series in the star's time s, where τ = s + λ₀·s² + μ₀·s³.
    lambda_, mu, own = template.lambda_offset, template.mu_offset, central_lambda(model)
    terms = [0, 0, lambda_, mu + 2 * lambda_ * own, lambda_ * (own**2 + 2 * central_mu(model)) + 3 * mu * own]
    added = [Fraction(model.frequency * each * math.factorial(order)) for order, each in enumerate(terms)]
    # Without an epoch, there is no spin-down.
    series = [Fraction(0), *spin.frequencies, *[Fraction(0)] * 3]
    for order, each in enumerate(shift_series(added, epoch - reference)):
        series[order] += each
    while not series[-1]:
        series.pop()
    scale = TDB_PER_TCB if model.pulsar.units == "TCB" else 1
    found = {
        f"F{order}": _written(ratio * each * scale ** (order + 1)) for order, each in enumerate(series[1:])
    }
    return found | ({} if has_epoch else {"PEPOCH": _written(epoch / DAY + constants.GPS_ORIGIN_MJD)})


def _with_position(values: dict[str, str], pulsar: Pulsar) -> dict[str, str]:
    """The frame stays that of the par file, because it is also that of ``KOM``."""
    if "ELONG" in values:
        return values | {key: _written(value_of(pulsar, key) / DEGREE) for key in ECLIPTIC}
    hours, degrees = (value_of(pulsar, key) / DEGREE for key in EQUATORIAL)
    kept = {key: each for key, each in values.items() if key not in ("RAJD", "DECJD")}
    return kept | {"RAJ": _sexagesimal(hours % 360 / 15), "DECJ": _sexagesimal(degrees)}


def _sexagesimal(value: Fraction) -> str:
    minutes, units = divmod(round(abs(value) * 3600 * 10**8), 60 * 10**8)
    return f"{'-' * (value < 0)}{minutes // 60:02}:{minutes % 60:02}:{units // 10**8:02}.{units % 10**8:08}"


def _written(value: Fraction) -> str:
    return f"{Context(prec=20).divide(Decimal(value.numerator), Decimal(value.denominator)).normalize():g}"
