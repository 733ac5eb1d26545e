"""What the site adds to the Markdown pages, which have no directives so that a git host can show them.

- The sidebar comes from the lists of ``index.md``.
- ``changelog.md`` and ``contributing.md`` get the text of the files at the top of the repository.
- ``<!-- generated: the commands -->`` becomes the options of every command.
- The list after ``<!-- generated: the docstrings -->`` becomes the docstrings of its names.
"""

import argparse
import inspect
import re
from pathlib import Path

import nbdask
from nbdask.cli.main import build_parser

ROOT = Path(__file__).parents[1]
TOP_FILES = {"changelog": "CHANGELOG.md", "contributing": "CONTRIBUTING.md"}


def sidebar(index: str) -> str:
    trees = []
    for section in index.split("\n## ")[1:]:
        pages = re.findall(r"(?m)^- \[.*?]\((.*?)\.md\)", section)
        options = f":hidden:\n:caption: {section.splitlines()[0]}"
        trees.append("\n".join(["```{toctree}", options, "", *pages, "```"]))
    return "\n\n".join(trees)


def commands() -> str:
    parts = []
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        parts += [f"### nbdask {name}", parser.description]
        for group in sorted(parser._action_groups, key=lambda each: each.title == "options"):
            if rows := [option_row(each) for each in group._group_actions if each.dest != "help"]:
                parts.append("\n".join([f"| {group.title} | meaning |", "| --- | --- |", *rows]))
    return "\n\n".join(parts)


def option_row(action: argparse.Action) -> str:
    values = argparse.HelpFormatter("")._format_args(action, action.dest.upper()) if action.nargs != 0 else ""
    usage = f"{', '.join(action.option_strings)} {values}".strip()
    meaning = (action.help or "") + " (required)" * bool(action.required and action.option_strings)
    return "| `{}` | {} |".format(*(each.replace("|", r"\|") for each in (usage, meaning)))


def docstrings(items: str) -> str:
    """Each item is a public name, followed by its public members if it is a class."""
    lines = []
    for item in items.split("\n- "):
        name, *members = re.findall(r"`(\w+)`", item)
        target = getattr(nbdask, name)
        if not inspect.isclass(target):
            lines += [f".. autofunction:: nbdask.{name}", ""]
            continue
        # A class lists its attributes in its own docstring, and some classes are made only by functions.
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(.*) : ", inspect.getdoc(target))))
        is_called = "\nParameters\n" in inspect.getdoc(target) and not issubclass(target, BaseException)
        lines.append(f".. autoclass:: nbdask.{name}{'' if is_called else '()'}")
        if others := [each for each in members if each not in described]:
            lines += [f"   :members: {', '.join(others)}", "   :member-order: bysource"]
        lines.append("")
    return "\n".join(["```{eval-rst}", ".. currentmodule:: nbdask", "", *lines, "```", ""])


def complete_page(app, name: str, source: list[str]) -> None:
    text = source[0]
    if name == "index":
        text += "\n" + sidebar(text)
    if name in TOP_FILES:
        app.env.note_dependency(str(ROOT / TOP_FILES[name]))
        text = (ROOT / TOP_FILES[name]).read_text("utf-8")
        text = re.sub(r"]\((?!http|#)", "](../", text).replace("](../docs/", "](")
    if "<!-- generated: " in text:
        app.env.note_reread()
        text = text.replace("<!-- generated: the commands -->", commands())
        pattern = r"<!-- generated: the docstrings -->\n((?:.+\n)+)"
        text = re.sub(pattern, lambda match: docstrings(match[1]), text)
    for page, file in TOP_FILES.items():
        text = text.replace(f"../{file}", f"{page}.md")
    source[0] = text


def escape_bars(app, kind, name, target, options, lines: list[str]) -> None:
    """In a docstring, |x| is a modulus, and not a substitution of reStructuredText."""
    lines[:] = [re.sub(r"(``.*?``)|\|", lambda match: match[1] or r"\|", line) for line in lines]


def draw_dashes(app, name, template, context, doctree) -> None:
    """Sphinx writes " -- " after each parameter, and leaves it to the smart quotes that are turned off."""
    if name == "reference/python":
        context["body"] = context["body"].replace(" -- ", " – ")


def setup(app) -> None:
    app.connect("html-page-context", draw_dashes)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("source-read", complete_page)
