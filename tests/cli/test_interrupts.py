"""Ctrl-C, sent by the program to itself when it reaches a chosen point."""

import json
import signal
import subprocess
import sys

import pytest

from nbdask.cli.main import main
from tests.io import makers as make

PRELUDE = """
import os, signal, sys, time
from nbdask.__main__ import program

def press():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(30)

def as_import_error():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("the library failed to start")

def in_a_destructor():
    type("Doomed", (), {"__del__": lambda self: press()})()

def twice():
    try:
        press()
    finally:
        press()

def at(event, text, action):
    pending = [action]
    def hook(name, arguments):
        if name == event and text in str(arguments[:2]) and pending:
            pending.pop()()
    sys.addaudithook(hook)
"""


def interrupted(point, *words):
    done = subprocess.run(
        [sys.executable, "-c", f"{PRELUDE}\nat({point})\nprogram()", *map(str, words)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.endswith(f"\nnbdask {words[0]}: interrupted. Finished work is kept.\n")
    assert "Traceback" not in done.stderr
    return done.stderr


@pytest.mark.parametrize(
    "point",
    [
        "'import', 'argparse', press",
        "'import', 'numpy', as_import_error",
        "'import', 'numpy', in_a_destructor",
        "'import', 'numpy', twice",
    ],
)
def test_ctrl_c_during_the_start_gives_one_line(point):
    assert interrupted(point, "inspect", "a.par").strip().count("\n") == 0


def test_a_search_that_was_interrupted_as_it_wrote_its_result_resumes(tmp_path, capsys):
    (tmp_path / "a.par").write_text(make.PAR)
    (tmp_path / "H1.txt").write_text(make.as_text(make.noise(make.heterodyned(), 1)))
    words = ["search", "--par", tmp_path / "a.par", "--data", tmp_path / "H1.txt", "--out", tmp_path / "out"]
    words += ["--quick", "--band", 0.002, "--workers", 1, "--json"]
    interrupted("'os.rename', 'result.json', press", *words)
    assert main([*map(str, words), "--scheduler", "threads"]) == 0
    chunks = json.loads(capsys.readouterr().out)["chunks"]
    assert chunks["reused"] == chunks["total"] > 0
