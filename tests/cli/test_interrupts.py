"""Ctrl-C and SIGTERM, sent by the program to itself when it reaches a chosen point."""

import json
import signal
import subprocess
import sys

import pytest

from nbdask.cli.main import main
from tests.io import makers as make

PROGRAM = """
import os, sys, time
from nbdask.__main__ import program

pending = [{ending}]
def stop_at_the_result(name, arguments):
    if name == "os.rename" and "result.json" in str(arguments[:2]) and pending:
        os.kill(os.getpid(), pending.pop())
        time.sleep(30)

sys.addaudithook(stop_at_the_result)
program()
"""


@pytest.fixture
def search(tmp_path):
    (tmp_path / "a.par").write_text(make.PAR)
    (tmp_path / "H1.txt").write_text(make.as_text(make.noise(make.heterodyned(), 1)))
    words = ["search", "--par", tmp_path / "a.par", "--data", tmp_path / "H1.txt", "--out", tmp_path / "out"]
    return [*map(str, words), "--quick", "--band", "0.002", "--workers", "1", "--json"]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_search_that_was_interrupted_as_it_wrote_its_result_resumes(search, ending, capsys):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(ending=int(ending)), *search],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.endswith("\nnbdask search: interrupted. Finished work is kept.\n")
    assert "Traceback" not in done.stderr
    assert main([*search, "--scheduler", "threads"]) == 0
    chunks = json.loads(capsys.readouterr().out)["chunks"]
    assert chunks["reused"] == chunks["total"] > 0
