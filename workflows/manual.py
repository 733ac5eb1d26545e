"""Measured numbers, from a workflow to the pages of the manual.

No measured figure is typed into a page. To add one, from a workflow ``workflows/NAME.py``:

1. Put a pair of marks where the figure belongs, in the README or in a page of ``docs/measured/``. Put
   them on lines of their own around a table, or within a line around a sentence::

       <!-- lines -->
       <!-- end lines -->

2. Define ``blocks(numbers)`` in the workflow. It returns ``{block name: Markdown}``, and uses nothing but
   ``numbers``, as they are after a round trip through JSON. A headline in the README is one more block::

       def blocks(numbers):
           return {"lines": table(["case", "detections"], numbers["cases"].items())}

3. After a full run, call ``publish("NAME", numbers)``. It stores the numbers in
   ``docs/measurements/NAME.json``, and replaces the text between each pair of marks.
4. Commit the JSON file with the pages. ``tests/test_manual.py`` fails if a page disagrees with the stored
   numbers, if a pair of marks has no block, or if a block has no marks. It imports every workflow that has
   a JSON file, so import optional packages inside functions.

``measure_lines.py`` is a short example. After a change to a ``blocks`` function, or a merge conflict between
marks, run ``python -m workflows.manual``. It writes all the blocks from the stored numbers, and measures
nothing.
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
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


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
