"""Measured numbers, from a workflow to the pages of the manual.

A workflow ``workflows/NAME.py`` does two things:

- It defines ``blocks(numbers)``, which returns ``{block name: Markdown}``.
- After a full run, it calls ``publish("NAME", numbers)``.

The numbers are stored in ``docs/measurements/NAME.json``. Each block replaces the text between
``<!-- block name -->`` and ``<!-- end block name -->``, in the README or in whichever page has these marks.
``tests/test_manual.py`` fails if a page disagrees with the stored numbers.

``python -m workflows.manual`` writes all the blocks again from the stored numbers, and measures nothing.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
MEASUREMENTS = ROOT / "docs" / "measurements"
BLOCK = re.compile(r"<!-- (?P<name>[^<>]+) -->(?P<newline>\n?).*?<!-- end (?P=name) -->", re.DOTALL)


def publish(workflow: str, numbers: Mapping[str, object], page: Path | None = None) -> None:
    """Store a workflow's numbers, and write its blocks into the manual.

    Top-level keys that ``numbers`` lacks keep their stored values, so a workflow can be run in parts.
    If ``page`` is given, only that file is written, and nothing is stored.
    """
    path = MEASUREMENTS / f"{workflow}.json"
    merged = {**(json.loads(path.read_text("utf-8")) if path.exists() else {}), **numbers}
    text = json.dumps(merged, indent=1, ensure_ascii=False, default=lambda value: value.tolist())
    if page is None:
        path.write_text(text + "\n", "utf-8")
    blocks = import_module(f"workflows.{workflow}").blocks(json.loads(text))
    if page is None and (missing := blocks.keys() - set(marked_names())):
        raise ValueError(f"The numbers are stored in {path}, but no page has marks for {sorted(missing)}.")
    _write(blocks, [page] if page else pages())


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def marked_names() -> list[str]:
    return [match["name"] for page in pages() for match in BLOCK.finditer(page.read_text("utf-8"))]


def stored_blocks() -> dict[str, str]:
    """The blocks of all workflows, made from their stored numbers."""
    blocks: dict[str, str] = {}
    for path in sorted(MEASUREMENTS.glob("*.json")):
        own = import_module(f"workflows.{path.stem}").blocks(json.loads(path.read_text("utf-8")))
        if shared := own.keys() & blocks.keys():
            raise ValueError(f"{path.stem} and another workflow both write the blocks {sorted(shared)}.")
        blocks |= own
    return blocks


def filled(text: str, blocks: Mapping[str, str]) -> str:
    """A page's text with these blocks between their marks. Marks within a line stay within that line."""

    def fill(match: re.Match) -> str:
        name, newline = match["name"], match["newline"]
        if name not in blocks:
            return match[0]
        return f"<!-- {name} -->{newline}{blocks[name]}{newline}<!-- end {name} -->"

    return BLOCK.sub(fill, text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def scientific(value: float, digits: int = 2) -> str:
    """A number in the manual's notation, such as 3.1e9."""
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _write(blocks: Mapping[str, str], paths: Iterable[Path]) -> None:
    for path in paths:
        text = path.read_text("utf-8")
        if (new := filled(text, blocks)) != text:
            path.write_text(new, "utf-8")


if __name__ == "__main__":
    _write(stored_blocks(), pages())
