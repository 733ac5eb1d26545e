"""The columns of a line list whose header names them in an order of its own."""

import csv
import re
from dataclasses import dataclass

from nbdask.errors import InputError

#: A column's role is the first of these whose pattern its name matches.
_ROLES = {
    "comment": r"comment|note|descr|label|source|cause|origin",
    "offset": r"offset",
    "type": r"type|kind",
    "left": r"left|lower.?w",
    "right": r"right|upper.?w",
    "first": r"first|(min|low|start).*harm|harm.*(min|low|start)",
    "last": r"last|(max|high|end).*harm|harm.*(max|high|end)",
    "count": r"harm|count|^n$",
    "width": r"width",
    "frequency": r"freq.* or ",
    "spacing": r"spacing|gap|step|delta",
    "low": r"low|min|start|^from",
    "high": r"high|max|end|stop|upper|^to$",
    "centre": r"freq|^f_?0?$|cent(re|er)",
}
_FREQUENCY = ("frequency", "centre")
#: The columns of each kind of list in their usual order, each with the roles that may stand for it.
_LAYOUTS: tuple[tuple[tuple[str, ...], ...], ...] = (
    ((*_FREQUENCY, "spacing"), ("type",), ("offset",), ("first",), ("last",), ("left",), ("right",)),
    ((*_FREQUENCY, "low"), ("spacing",), ("count",), ("left",), ("right",)),
    (_FREQUENCY, ("left",), ("right",)),
    (("low",), ("high",)),
    (_FREQUENCY,),
)


@dataclass(frozen=True)
class Columns:
    #: Where each of the usual columns is in a row.
    order: tuple[int, ...]
    comment: int | None

    @classmethod
    def named_by(cls, header: str, place: str) -> "Columns | None":
        """The columns that a line names, or None if it names none, or names them in the usual order."""
        names = _names(header)
        roles = [next((role for role in _ROLES if re.search(_ROLES[role], name)), "") for name in names]
        # Words between single spaces are a sentence, unless every one of them names a column.
        if not re.search(r"[\t;,|]|  ", header.strip("#% ")) and not all(roles):
            return None
        numeric = [role for role in roles if role not in ("", "comment")]
        for layout in _LAYOUTS:
            found = [[index for index, role in enumerate(roles) if role in column] for column in layout]
            if len(numeric) == len(layout) and all(len(each) == 1 for each in found):
                order = tuple(each[0] for each in found)
                comment = roles.index("comment") if "comment" in roles else None
                return None if order == tuple(range(len(order))) else cls(order, comment)
        usual = [index for role in numeric for index, column in enumerate(_LAYOUTS[0]) if role in column]
        if len(set(usual)) > 4 and usual != sorted(usual):
            raise InputError(
                f"{place}: the columns are in an unusual order, and not all of their names are known. Name "
                "them frequency, type, offset, first harmonic, last harmonic, left width and right width."
            )
        return None

    def fits(self, row: str) -> bool:
        return len(_fields(row)) > max(self.order)

    def in_usual_order(self, row: str) -> str:
        """The row with its numbers first, between tabs, and then its comment."""
        fields = _fields(row)
        numbers = [fields[index] if index < len(fields) and fields[index] else "?" for index in self.order]
        comment = fields[self.comment :][:1] if self.comment is not None else []
        return "\t".join([*numbers, "# " + "".join(comment)])


def _names(header: str) -> list[str]:
    line = re.sub(r"\([^()]*\)|\[[^][]*]", "", header[:1000]).lower().strip("#% ")
    mark = next((mark for mark in "\t;,|" if mark in line), None)
    names = line.split(mark) if mark else re.split("  +" if "  " in line else " ", line)
    return [name.strip("\"' ") for name in names]


def _fields(row: str) -> list[str]:
    bare = re.sub(r'"[^"]*"', "", row[:10_000])
    # A mark separates the fields only if it stands next to a number, and not just within a comment.
    mark = next((mark for mark in "\t;|," if re.search(rf"\d *[{mark}]|[{mark}] *\d|^[{mark}]", bare)), " ")
    fields = next(csv.reader([row[:10_000]], delimiter=mark, skipinitialspace=True))
    return [field.strip() for field in fields]
