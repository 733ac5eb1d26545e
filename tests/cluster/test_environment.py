"""Credentials reach the jobs, and appear nowhere that others can read."""

import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.cluster.clusterfile import ClusterFile, read_cluster_file
from nbdask.cluster.environment import exports, inherited
from nbdask.cluster.submission import describe

SECRET = "hunter2"


def in_job(file, name):
    script = f'{exports(file)}printf %s "${{{name}-unset}}"'
    return subprocess.check_output(["/bin/bash", "-c", script], env={}).decode()


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ('getenv = "AWS_*"', SECRET),
        ('GetEnv = "TZ, aws_secret*"', SECRET),
        ("getenv = true", SECRET),
        ("environment = 'A=1;AWS_SECRET_ACCESS_KEY=$ENV(AWS_SECRET_ACCESS_KEY)'", SECRET),
        (f"environment = '''\"A=1 AWS_SECRET_ACCESS_KEY='{SECRET} it''s'\"'''", f"{SECRET} it's"),
    ],
)
def test_an_old_file_gives_jobs_its_variables_privately_and_warns(cluster_file, monkeypatch, line, value):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    path = cluster_file("htcondor", "[submit]", line)
    with pytest.warns(nbdask.InputWarning, match="every user of the pool can read"):
        file, shown = read_cluster_file(path), describe(path)
    assert in_job(file, "AWS_SECRET_ACCESS_KEY") == value
    assert SECRET not in shown
    description = shown.partition("queue\n")[0]
    assert "getenv" not in description.lower()
    assert "AWS" not in description
    assert ("A=1" in description) == ("A=1" in line)


def test_harmless_submit_commands_are_kept_and_give_no_warning(cluster_file):
    line = "environment = '\"BEARER_TOKEN_FILE=$$(CondorScratchDir)/token N=$(Cluster)\"'"
    file = read_cluster_file(cluster_file("htcondor", "[submit]", "getenv = false", line))
    assert (file.submit, file.inherit) == ({"environment": line.split("'")[1]}, ())


@pytest.mark.parametrize(
    "lines",
    [
        ("htcondor", "[submit]", "'+Note' = '\"$ENV(MY_TOKEN)\"'"),
        ("kubernetes", 'image = "a"', "[environment]", 'MY_TOKEN = "a"'),
    ],
)
def test_a_secret_that_cannot_be_kept_private_gives_a_warning(cluster_file, lines):
    with pytest.warns(nbdask.InputWarning, match="MY_TOKEN"):
        read_cluster_file(cluster_file(*lines))


def test_only_the_named_variables_are_inherited_and_never_those_of_the_job_itself(monkeypatch):
    for name in ("NB_A", "NB_B", "NB_C.D", "TMPDIR", "_CONDOR_SCRATCH_DIR"):
        monkeypatch.setenv(name, "1")
    assert inherited([]) == []
    assert inherited(["nb_*", "!NB_B", "TMPDIR", "_CONDOR*"]) == ["NB_A"]


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")))
def test_any_value_reaches_the_job_unchanged(value):
    assert in_job(ClusterFile("a.toml", "htcondor", environment={"NOTE": value}), "NOTE") == value
