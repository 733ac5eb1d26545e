"""The manifests against Kubernetes' and the operator's own schemas. No cluster is contacted."""

import inspect
import re
import tomllib
from importlib import resources
from pathlib import Path
from unittest import mock

import jsonschema
import kubernetes_validate
import pytest
import yaml
from distributed import LocalCluster

import nbdask
from nbdask.cluster import kubernetes
from nbdask.cluster.submission import describe

ROOT = Path(__file__).parents[2]
VERSION = "1.32"


def validate(policy, cluster):
    crd = "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
    definition = yaml.load(resources.files("dask_kubernetes").joinpath(crd).read_text(), yaml.CSafeLoader)
    (version,) = definition["spec"]["versions"]
    assert cluster["apiVersion"] == f"{definition['spec']['group']}/{version['name']}"
    assert cluster["kind"] == definition["spec"]["names"]["kind"]
    schema = version["schema"]["openAPIV3Schema"]
    jsonschema.Draft4Validator(schema).validate(cluster)
    assert set(cluster["spec"]) <= set(schema["properties"]["spec"]["properties"])
    # The operator's schema lets unknown keys pass, and the strict ones of what it will create do not.
    scheduler, worker = cluster["spec"]["scheduler"], cluster["spec"]["worker"]
    made = [("Pod", scheduler["spec"]), ("Pod", worker["spec"]), ("Service", scheduler["service"])]
    for each in [policy, *({"apiVersion": "v1", "kind": kind, "spec": spec} for kind, spec in made)]:
        kubernetes_validate.validate({"metadata": {"name": "a"}, **each}, VERSION, strict=True)


def test_the_shipped_manifests_pass_and_a_misspelt_one_would_not():
    text = (ROOT / "deploy" / "kubernetes.yaml").read_text()
    validate(*yaml.safe_load_all(text))
    validate(*yaml.safe_load_all(describe(str(ROOT / "deploy" / "kubernetes.toml"))))
    with pytest.raises(kubernetes_validate.ValidationError):
        validate(*yaml.safe_load_all(text.replace("periodSeconds", "periodSecs")))


def test_the_files_settings_reach_the_pods_as_text(cluster_file):
    lines = ['image = "a.test/b:1"', "cores = 3", 'memory = "5 GB"', 'secret = "s3"', "[environment]"]
    policy, cluster = yaml.safe_load_all(describe(cluster_file("kubernetes", *lines, 'A = "$(B): x\\ny"')))
    validate(policy, cluster)
    (worker,) = cluster["spec"]["worker"]["spec"]["containers"]
    assert worker["image"] == cluster["spec"]["scheduler"]["spec"]["containers"][0]["image"] == "a.test/b:1"
    assert worker["resources"]["limits"] == {"cpu": "3", "memory": "5000000000"}
    assert {"name": "A", "value": "$$(B): x\ny"} in worker["env"]
    assert worker["envFrom"] == [{"secretRef": {"name": "s3"}}]


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_dask_accepts_the_pods_command_lines(role):
    from distributed.cli import dask_scheduler, dask_worker

    _, cluster = yaml.safe_load_all((ROOT / "deploy" / "kubernetes.yaml").read_text())
    program, command, *arguments = cluster["spec"][role]["spec"]["containers"][0]["args"]
    assert (program, command) == ("dask", role)
    parsed = {"scheduler": dask_scheduler, "worker": dask_worker}[role].main.make_context(role, arguments)
    # Dask would take an unknown option for one of a preloaded script.
    assert not parsed.params["preload_argv"]


def test_the_dockerfile_copies_what_exists_and_installs_extras_that_exist():
    text = (ROOT / "deploy" / "Dockerfile").read_text()
    copied = [name for line in re.findall(r"^COPY (.*) \S+$", text, re.M) for name in line.split()]
    assert "nbdask" in copied
    assert all((ROOT / name).exists() for name in copied)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(re.search(r"/source\[(.*?)\]", text)[1].split(",")) <= set(extras)


def test_the_cluster_is_fenced_in_first_and_all_is_deleted_on_interrupt(cluster_file, monkeypatch):
    steps, signature = [], inspect.signature(kubernetes.KubeCluster)

    class StandIn(LocalCluster):
        def __init__(self, **options):
            assert set(options) <= set(signature.parameters)
            steps.append("start")
            where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
            super().__init__(n_workers=0, processes=False, **where)

        def adapt(self, minimum, maximum):
            steps.append((minimum, maximum))

        def close(self):
            steps.append("delete")
            super().close()

    policy = mock.Mock(create=lambda: steps.append("fence"), delete=lambda: steps.append("unfence"))
    monkeypatch.setattr(kubernetes, "NetworkPolicy", lambda *_, **__: policy)
    monkeypatch.setattr(kubernetes, "KubeCluster", StandIn)
    file = cluster_file("kubernetes", 'image = "a"', "cores = 2")
    with pytest.raises(KeyboardInterrupt), nbdask.open_scheduler(file, workers=7):
        raise KeyboardInterrupt
    assert steps == ["fence", "start", (1, 3), "delete", "unfence"]
