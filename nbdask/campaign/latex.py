"""A campaign's table as a ``tabular`` environment. It is ASCII, and needs no LaTeX package."""

import re
import unicodedata
from collections.abc import Sequence

from nbdask.campaign import table
from nbdask.campaign.rows import Row

_GREEK = {
    "α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "epsilon", "η": "eta", "ι": "iota",
    "λ": "lambda", "μ": "mu", "µ": "mu", "π": "pi", "σ": "sigma", "τ": "tau", "φ": "phi", "χ": "chi",
    "ψ": "psi", "Δ": "Delta",
}  # fmt: skip
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},
    **{sign: f"$\\{name}$" for sign, name in _GREEK.items()},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''"},
    **{"−": "$-$", "–": "--", "×": r"$\times$", "±": r"$\pm$", "·": r"$\cdot$", "√": r"$\surd$"},
    **{"†": r"$\dagger$", "²": "$^2$", "₀": "$_0$", "°": r"$^\circ$", "ḟ": r"$\dot f$"},
}
_POWER = re.compile(r"(\d(?:\.\d+)?)e([-+]?\d+)")
#: TeX reads lines of up to 200,000 characters, and a warning may quote a whole list of files.
_LONGEST_NOTE = 2000


def as_latex(rows: Sequence[Row]) -> bytes:
    shown = [each for each in table.columns(rows) if each.latex]
    lines = [
        r"% For two columns of a page: \begin{table*}\scriptsize\input{campaign}\end{table*}",
        r"{\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{ll{'r' * (len(shown) - 1)}}}",
        r"\hline\hline",
        " & ".join(["Name", *(each.latex for each in shown)]) + r" \rule[-1ex]{0pt}{3.6ex}\\",
        r"\hline\noalign{\smallskip}",
    ]
    footnotes: dict[str, int] = {}
    for row in rows:
        own = [
            *map(_sentence, table.remarks_on(row)),
            *(f"Warning: {_escaped(each)}" for each in row.warnings),
        ]
        numbers = ",".join(str(footnotes.setdefault(each, len(footnotes) + 1)) for each in own)
        name = re.sub(r"(?<=\d)-(?=\d)", "$-$", _escaped(row.label)) + f"$^{{({numbers})}}$" * bool(own)
        absent = [rf"\multicolumn{{{len(shown)}}}{{c}}{{not searched}}"]
        cells = [_cell(each.cell(row)) for each in shown] if row.is_finished else absent
        lines.append(" & ".join([name, *cells]) + r" \\")
    general = " ".join(["$p$ counts the trials of all searches.", *map(_sentence, table.notes(rows))])
    notes = [general, *(f"({number})~{text}" for text, number in footnotes.items())]
    lines.append(r"\hline\noalign{\smallskip}")
    lines += [rf"\multicolumn{{{len(shown) + 1}}}{{p{{0.95\linewidth}}}}{{{note}}} \\" for note in notes]
    return "\n".join([*lines, r"\end{tabular}}", ""]).encode("ascii")


def _cell(text: str) -> str:
    number = text.rstrip("*†")
    if not number[-1].isdigit():
        return _escaped(text)
    marks = text[len(number) :].replace("†", r"\dagger")
    return (
        "$" + _POWER.sub(_power, number.replace(",", r"\,")) + "$" + rf"\rlap{{$^{{{marks}}}$}}" * bool(marks)
    )


def _sentence(text: str) -> str:
    """One of our own, with its numbers and symbols as mathematics."""
    text = _POWER.sub(lambda match: f"${_power(match)}$", _escaped(text))
    return (
        text.replace("h0", "$h_0$")
        .replace(" p =", " $p$ =")
        .replace(r"$1{\times}", "$")
        .replace(" D ", " $D$ ")
    )


def _power(match: re.Match[str]) -> str:
    return rf"{match[1]}{{\times}}10^{{{int(match[2])}}}"


def _escaped(text: str) -> str:
    signs = unicodedata.normalize("NFC", text[:_LONGEST_NOTE])
    # Two hyphens, as in the name of an option, must not become a dash.
    return re.sub(r"-(?=-[a-z])", "-{}", "".join(map(_sign, signs)))


def _sign(sign: str) -> str:
    if sign in _ESCAPES:
        return _ESCAPES[sign]
    if unicodedata.category(sign)[0] in "CZ":
        return " "
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode()
    return "".join(_ESCAPES.get(each, each) for each in plain) or "?"
