import re
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.cli.main import main
from nbdask.cluster.clusterfile import ClusterFile, read_cluster_file

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.mark.parametrize("system", ["slurm", "htcondor", "kubernetes"])
def test_a_printed_template_is_read_however_it_is_saved_and_with_every_key_in_use(system, tmp_path, capsys):
    assert main(["cluster", system]) == 0
    text, path = capsys.readouterr().out, tmp_path / "mine.toml"
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    shipped = read_cluster_file(str(DEPLOY / f"{system}.toml"))
    assert replace(read_cluster_file(str(path)), path=shipped.path) == shipped
    path.write_text(re.sub(r"^# (?!host)(?=\w+ = |\[)", "", text, flags=re.M))
    assert read_cluster_file(str(path)).environment


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('wall_time = "1h"', "did you mean 'walltime'"),
        ('queue = "long"', "did you mean 'partition'"),
        ('disk = "1 GB"', "it is for htcondor"),
        ("walltime = 60", "with its unit"),
        ('walltime = "10:00"', "with its unit"),
        ("memory = 4", "with its unit"),
        ("cores = 0", "whole number from 1"),
        ("cores = true", "whole number from 1"),
        ("memory = 4 GB", r"not valid TOML.*line 4"),
        # Whether this is too deep for Python depends on its version.
        pytest.param(f"[{'a.' * 1500}z]", "(not valid TOML|unknown slurm key)", id="deep"),
        ('partition = "a\\n#SBATCH --exclusive"', "a name of letters"),
        ('options = ["--qos=a\\ntouch ran"]', "on one line"),
        ('interface = "lo"', "Keep one"),
        ('[environment]\n"A; B" = "1"', "plain names"),
        ("[environment]\ncores = 8", "the key cores above the first table"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(cluster_file, line, message):
    with pytest.raises(nbdask.InputError, match=f"slurm.toml: .*{message}"):
        read_cluster_file(cluster_file("slurm", line))


@pytest.mark.parametrize("line", ['rank = "1\\nQueue 9"', 'Executable = "/bin/true"'])
def test_submit_commands_cannot_replace_the_job(cluster_file, line):
    with pytest.raises(nbdask.InputError, match="submit cannot be used"):
        read_cluster_file(cluster_file("htcondor", "[submit]", line))


@pytest.mark.parametrize("time", ['"90 minutes"', '"1.5h"', '"01:30:00"', "01:30:00", '"0-01:30:00"'])
def test_a_time_may_be_written_in_any_usual_way(cluster_file, time):
    assert read_cluster_file(cluster_file("slurm", f"walltime = {time}")).walltime == 5400


@given(st.integers(1, 64), st.integers(1, 500), st.integers(1, 5000))
def test_workers_is_the_most_cores_and_less_than_a_job_of_them_goes_unused(cores, jobs, workers):
    each, count = ClusterFile("a.toml", "slurm", cores=cores, jobs=jobs).job_layout(workers)
    assert min(workers, cores * jobs) - each < each * count <= min(workers, cores * jobs)


def test_a_machine_without_the_batch_system_says_so(cluster_file, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with (
        pytest.raises(nbdask.InputError, match="no sbatch here"),
        nbdask.open_scheduler(cluster_file("slurm")),
    ):
        pass
