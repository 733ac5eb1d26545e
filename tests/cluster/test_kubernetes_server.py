"""Against a real Kubernetes API server on loopback. It has no nodes and no operator, so no pod runs."""

import contextlib
import json
import shutil
import ssl
import subprocess
import sys
from importlib import resources
from urllib.error import HTTPError
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import pytest
import yaml
from distributed import Security

from nbdask.cluster.submission import describe
from tests.cluster.watching import wait_until
from tests.object_stores import free_ports, missing

pytestmark = pytest.mark.kubernetes

TOKEN = "dummy"
CLUSTERS = "apis/kubernetes.dask.org/v1/namespaces/default/daskclusters"
POLICIES = "apis/networking.k8s.io/v1/namespaces/default/networkpolicies"
DEFINITIONS = "operator/deployment/helm/dask-kubernetes-operator/crds"


class Server:
    def __init__(self, folder, port):
        self.url, self.kubeconfig = f"https://127.0.0.1:{port}", folder / "kubeconfig"
        cluster = {"server": self.url, "certificate-authority": str(folder / "apiserver.crt")}
        context = {"cluster": "test", "user": "test", "namespace": "default"}
        settings = {
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": TOKEN}}],
            "contexts": [{"name": "test", "context": context}],
        }
        self.kubeconfig.write_text(json.dumps(settings))
        self.certificate = cluster["certificate-authority"]

    def call(self, path, body=None):
        """Get a resource, or create one. Unknown fields are errors."""
        trust = HTTPSHandler(context=ssl.create_default_context(cafile=self.certificate))
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
        request = Request(f"{self.url}/{path}", body and json.dumps(body).encode(), headers)
        try:
            with build_opener(ProxyHandler({}), trust).open(request, timeout=30) as answer:
                return json.load(answer)
        except HTTPError as error:
            with error:
                raise OSError(error.read().decode()) from None

    def serves(self, path):
        with contextlib.suppress(OSError):
            return self.call(path)
        return None


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    if not (shutil.which("etcd") and shutil.which("kube-apiserver")):
        missing("etcd or kube-apiserver is not on the PATH: conda-forge has etcd and kubernetes-server")
    folder, (port, clients, peers) = tmp_path_factory.mktemp("kubernetes"), free_ports(3)
    (folder / "tokens.csv").write_text(f"{TOKEN},test,test,system:masters\n")
    (folder / "key.pem").write_text(Security.temporary().tls_worker_key)
    clients, peers = f"http://127.0.0.1:{clients}", f"http://127.0.0.1:{peers}"
    commands = [
        f"""etcd --listen-client-urls={clients} --advertise-client-urls={clients} --listen-peer-urls={peers}
        --initial-advertise-peer-urls={peers} --initial-cluster=default={peers} --unsafe-no-fsync""",
        f"""kube-apiserver --etcd-servers={clients} --bind-address=127.0.0.1 --advertise-address=127.0.0.1
        --secure-port={port} --endpoint-reconciler-type=none --cert-dir=. --token-auth-file=tokens.csv
        --authorization-mode=RBAC --service-cluster-ip-range=127.1.0.0/24
        --service-account-issuer=https://127.0.0.1 --service-account-key-file=key.pem
        --service-account-signing-key-file=key.pem --disable-admission-plugins=ServiceAccount""",
    ]
    with contextlib.ExitStack() as stack:
        log, processes = stack.enter_context(open(folder / "log", "w")), []
        for command in commands:
            process = subprocess.Popen(command.split(), cwd=folder, stdout=log, stderr=log)
            stack.callback(stack.enter_context(process).kill)
            processes.append(process)
        server = Server(folder, port)
        wait_until(lambda: server.serves("api/v1/namespaces/default") or any(p.poll() for p in processes))
        assert server.serves("api"), (folder / "log").read_text()[-2000:]
        for file in resources.files("dask_kubernetes").joinpath(DEFINITIONS).iterdir():
            definition = yaml.load(file.read_text(), yaml.CSafeLoader)
            server.call("apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)
        wait_until(lambda: server.serves(CLUSTERS))
        yield server


def test_the_server_accepts_the_manifests_and_what_the_operator_makes_of_them(server, cluster_file):
    lines = ['image = "a.test/b:1"', 'secret = "s3"', "[environment]", 'A = "$(B)"']
    policy, cluster = yaml.safe_load_all(describe(cluster_file("kubernetes", *lines)))
    strictly = "?fieldValidation=Strict&dryRun=All"
    server.call(POLICIES + strictly, policy)
    assert server.call(CLUSTERS + strictly, cluster)["spec"]["idleTimeout"] == 3600
    scheduler, worker = cluster["spec"]["scheduler"], cluster["spec"]["worker"]
    for kind, spec in [
        ("Pod", scheduler["spec"]),
        ("Pod", worker["spec"]),
        ("Service", scheduler["service"]),
    ]:
        made = {"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}, "spec": spec}
        server.call(f"api/v1/namespaces/default/{kind.lower()}s{strictly}", made)
    worker["spec"]["containers"][0]["argz"] = []
    with pytest.raises(OSError, match="argz"):
        server.call(CLUSTERS + strictly, cluster)


def test_without_an_operator_the_command_says_so_and_deletes_what_it_made(server, cluster_file, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(server.kubeconfig))
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")
    file = cluster_file("kubernetes", 'image = "a"', 'wait = "3s"')
    code = "import sys, nbdask\nwith nbdask.open_scheduler(sys.argv[1]): pass"
    with subprocess.Popen([sys.executable, "-c", code, file], stderr=subprocess.PIPE, text=True) as command:
        try:
            wait_until(lambda: server.call(CLUSTERS)["items"] or command.poll())
            assert len(server.call(POLICIES)["items"]) == 1
            said = command.communicate(timeout=60)[1]
        finally:
            command.kill()
    assert "that the Dask operator is installed" in said.splitlines()[-1]
    assert server.call(CLUSTERS)["items"] == server.call(POLICIES)["items"] == []
