"""A cluster on Kubernetes, which the Dask operator creates from ``deploy/kubernetes.yaml`` and scales."""

import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

import yaml
from dask_kubernetes.operator import KubeCluster
from distributed import Client
from kr8s.objects import NetworkPolicy

from nbdask.cluster.clusterfile import ClusterFile, template
from nbdask.cluster.dashboard import serve_page
from nbdask.cluster.notices import announce
from nbdask.cluster.preflight import Workers
from nbdask.cluster.running import Scheduler
from nbdask.errors import InputError

_NAME = "nbdask-run"


def manifests(file: ClusterFile, cores: int, name: str) -> list[dict[str, Any]]:
    """Return the NetworkPolicy and the DaskCluster.

    The user's values are inserted after the YAML is parsed, so they cannot change its structure.
    """
    policy, cluster = yaml.safe_load_all(template("kubernetes.yaml").replace(_NAME, name))
    operator = policy["spec"]["ingress"][0]["from"][1]
    operator["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"] = file.operator_namespace
    scheduler, worker = (cluster["spec"][role]["spec"]["containers"][0] for role in ("scheduler", "worker"))
    scheduler["image"] = worker["image"] = file.image
    worker["args"][worker["args"].index("--nthreads") + 1] = str(cores)
    size = {"cpu": str(cores), "memory": str(file.memory)}
    worker["resources"] = {"requests": size, "limits": dict(size)}
    # Kubernetes would expand $(NAME) in a value, and reads $$ as $.
    worker["env"] += [
        {"name": key, "value": text.replace("$", "$$")} for key, text in file.environment.items()
    ]
    if file.secret:
        worker["envFrom"] = [{"secretRef": {"name": file.secret}}]
    return [policy, cluster]


def describe(file: ClusterFile) -> str:
    return str(yaml.safe_dump_all(manifests(file, file.cores, _NAME), sort_keys=False))


@contextlib.contextmanager
def open_cluster(file: ClusterFile, workers: int | None) -> Iterator[Scheduler]:
    cores, pods = file.job_layout(workers)
    policy, spec = manifests(file, cores, f"nbdask-{uuid.uuid4().hex[:12]}")
    with contextlib.ExitStack() as stack:
        try:
            with announce("Starting the scheduler's pod"):
                network_policy = NetworkPolicy(policy, namespace=file.namespace)
                network_policy.create()
                stack.callback(network_policy.delete)
                cluster = KubeCluster(
                    custom_cluster_spec=spec,
                    namespace=file.namespace,
                    port_forward_cluster_ip=True,
                    shutdown_on_close=True,
                    resource_timeout=round(file.wait),
                    quiet=True,
                )
                stack.callback(cluster.close)
                cluster.adapt(minimum=1, maximum=pods)
                client = stack.enter_context(Client(cluster))
        # Three libraries are used to reach the Kubernetes API, and each has its own exceptions.
        except Exception as error:
            raise InputError(
                f"{file.path}: cannot start a cluster on Kubernetes: {error}. Check that kubectl reaches the "
                "namespace, that the Dask operator is installed, and that the image can be pulled."
            ) from error
        advice = "Find the reason with kubectl describe pods, or increase wait."
        page = stack.enter_context(serve_page(client, cluster.dashboard_link))
        yield Scheduler(client, page, Workers(client, file.path, file.wait, advice))
