"""The manual's commands and code, run as they are written, and its links and measured figures.

The tests that are marked ``docs`` take minutes, so ``make test-docs`` runs them, and ``make test`` does not.
"""

import ast
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from string import Template
from typing import NamedTuple

import matplotlib.pyplot as plt
import pytest

import nbdask
from nbdask.cli.main import build_parser, main
from tests.io.catalogue.made_up import write_catalogue
from tests.io.open_data.stand_in import StandIn, write_file
from tests.io.wideband.makers import white
from workflows import manual
from workflows.paper.page import page_text

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:<!-- not run: (.*?) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
PAGES = [*manual.pages(), ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/start/tutorial.md"
GUIDES = sorted((ROOT / "docs/guides").glob("*.md"))
#: Why a block may be left out of the runs.
REASONS = ("set-up", "needs a cluster", "workflows.measure_tutorial runs it")


class Block(NamedTuple):
    reason: str
    language: str
    code: str


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def all_blocks(page):
    return [Block(*each) for each in BLOCK.findall(page.read_text("utf-8"))]


def blocks(page):
    return [each for each in all_blocks(page) if not each.reason]


def command_lines(code):
    return [shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines() if line]


def run(block):
    """Run a block in a process of its own, and return what it prints."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    line = ["bash", "-euc", block.code] if block.language == "sh" else [sys.executable, "-c", block.code]
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, f"{block.code}\n{done.stderr}"
    assert "warning" not in done.stderr.lower(), done.stderr
    return done.stdout


def run_here(block):
    """The same within this process, unless it needs a shell. Starting Python takes as long as most blocks."""
    if block.language == "python":
        exec(block.code, {})
        plt.close("all")
    elif all(line[0] == "nbdask" and ">" not in line for line in command_lines(block.code)):
        for line in command_lines(block.code):
            assert main(line[1:]) == 0, shlex.join(line)
    else:
        run(block)


@pytest.fixture(scope="module")
def strain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strain")
    for seed, detector in enumerate(["H1", "L1"]):
        for number, samples in enumerate(white(5 * 4096, 256, seed).reshape(5, -1)):
            write_file(folder, detector, 1_127_002_112 + 4096 * number, samples, 256, run="O1")
    return folder


@pytest.fixture
def server(strain, tmp_path, monkeypatch):
    """Work in a folder with simulated ``strain``, which this stand-in serves in place of GWOSC."""
    monkeypatch.chdir(tmp_path)
    Path("strain").symlink_to(strain)
    with StandIn(strain) as stand_in:
        monkeypatch.setenv("GWOSC_SERVER_URL", stand_in.url)
        monkeypatch.setenv("NBDASK_OPEN_DATA", str(tmp_path / "open-data"))
        monkeypatch.setenv("NBDASK_CATALOGUE", str(write_catalogue(tmp_path)))
        yield stand_in


@pytest.fixture
def crab_par(server):
    Path("crab.par").write_text(blocks(TUTORIAL)[0].code.split("END\n")[1])


@pytest.mark.docs
def test_the_tutorial_reaches_a_limit_and_finds_its_injection(server):
    printed = "".join(map(run, blocks(TUTORIAL)))
    assert f"h0 < {nbdask.open_result('crab')['upper_limit']['h0']:.2e}, or" in printed
    assert server.downloads == dict.fromkeys(server.files, 1)
    record = json.loads(Path("crab/provenance.json").read_text("utf-8"))
    assert sum(each.startswith(server.url) for each in record["data_files"]) == 10
    assert any("open data of O1" in each for each in record["cite"])
    found = nbdask.open_result("found")
    assert found["detected"]
    assert found["loudest"]["frequency"] == pytest.approx(59.33, abs=1e-5)


@pytest.mark.docs
def test_the_readmes_search_runs_from_the_shell_and_from_python(server, crab_par):
    open_data, shell, python = map(run, blocks(README))
    assert open_data.startswith("No signal")
    assert server.downloads == dict.fromkeys(server.files, 1)
    assert shell.startswith("No signal from J0534+2200")
    assert python.startswith(shell.splitlines()[0])


@pytest.mark.docs
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_a_guide_runs_without_warnings_and_finds_a_signal_only_if_it_injects_one(page, crab_par, capsys):
    assert blocks(page)
    for block in blocks(page):
        run_here(block)
    assert "warning" not in capsys.readouterr().err.lower()
    verdict = "detection" if any("--h0 " in each.code for each in blocks(page)) else "no_signal"
    for path in Path().rglob("result.json"):
        assert nbdask.open_result(path.parent)["verdict"] == verdict, path


@pytest.mark.docs
def test_the_notebook_finds_its_signal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Signal detected" in run(Block("", "python", (ROOT / "workflows/explore.py").read_text("utf-8")))
    assert Path("explore/slice.png").exists()


@pytest.mark.parametrize("page", [README, *sorted(TUTORIAL.parent.glob("*.md")), *GUIDES], ids=name_of)
def test_every_block_is_run_or_says_why_not_and_can_be_parsed(page):
    variables = dict(re.findall(r'(?m)^(\w+)="(.*)"$', page.read_text("utf-8")))
    for reason, language, code in all_blocks(page):
        assert reason in REASONS or (not reason and page in (README, TUTORIAL, *GUIDES))
        assert language in ("sh", "python")
        if language == "python":
            ast.parse(code)
            continue
        for line in command_lines(Template(code).safe_substitute(variables)):
            if line[0] == "nbdask":
                build_parser().parse_args(line[1 : line.index(">") if ">" in line else None])


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_and_no_table_is_left_empty(page):
    text = page.read_text("utf-8")
    for target, heading in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8").lower())
            assert heading in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], target
    assert not re.search(r"-->\n?<!-- end", text)


def test_the_index_lists_every_page():
    listed = re.findall(r"(?m)^- \[.*?]\((.*?)\)", (ROOT / "docs/index.md").read_text("utf-8"))
    assert {ROOT / "docs" / each for each in [*listed, "index.md"]} == set(manual.pages()) - {README}


def test_the_code_names_only_pages_that_exist():
    for folder in ("nbdask", "workflows", "deploy", ".ci"):
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and path.suffix != ".pyc":
                for page in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8")):
                    assert (ROOT / page).exists(), f"{name_of(path)} names {page}"


def test_the_pages_show_the_stored_measurements():
    """To mend a failure, run ``python -m workflows.manual``."""
    stored = manual.stored_blocks()
    assert set(manual.marked_names()) == set(stored)
    for page in PAGES:
        text = page.read_text("utf-8")
        assert text == manual.filled(text, stored), page.name


def test_the_validation_page_shows_the_stored_rows():
    folder = ROOT / "docs/measured"
    results = json.loads((folder / "validation.json").read_text("utf-8"))
    assert (folder / "validation.md").read_text("utf-8") == page_text(results, folder)


def test_publishing_stores_the_numbers_and_updates_the_readme_and_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(manual, "ROOT", tmp_path)
    monkeypatch.setattr(manual, "MEASUREMENTS", tmp_path)
    readme, page, record = (tmp_path / x for x in ("README.md", "docs/a/b.md", "measure_limit_coverage.json"))
    page.parent.mkdir(parents=True)
    readme.write_text("- A. <!-- coverage headline -->old<!-- end coverage headline --> B.\n")
    record.write_text('{"other": 1}')
    numbers = {"cases": {"x": {"injections": 200, "louder": 181}}}
    with pytest.raises(ValueError, match=r"no page has marks for \['coverage'\]"):
        manual.publish("measure_limit_coverage", numbers)

    page.write_text("<!-- coverage -->\nold\n<!-- end coverage -->\n")
    manual.publish("measure_limit_coverage", numbers)
    assert json.loads(record.read_text()) == {"other": 1, **numbers}
    assert readme.read_text().endswith("90.5% of injections.<!-- end coverage headline --> B.\n")
    assert page.read_text("utf-8").endswith("| x | 200 | 90.5% | ±1.5% |\n<!-- end coverage -->\n")
