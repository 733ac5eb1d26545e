"""``--scheduler ADDRESS``: connect to a cluster that is already running, and leave it running."""

import contextlib
import warnings
from collections.abc import Iterator

import dask
from dask.utils import parse_timedelta
from distributed import Client
from distributed.comm import get_address_host_port

from nbdask.cluster.dashboard import serve_page
from nbdask.cluster.preflight import Crew
from nbdask.cluster.running import Scheduler
from nbdask.errors import InputError, InputWarning

_CONNECT_SECONDS, _WORKER_TIMEOUT_SECONDS = 10.0, 60.0


@contextlib.contextmanager
def join(address: str, workers: int | None) -> Iterator[Scheduler]:
    with _connect(address) as client, serve_page(client) as page:
        cores = sum(client.nthreads().values())
        if workers and cores > workers:
            message = f"--workers {workers} cannot shrink a running cluster: {address} has {cores} cores."
            warnings.warn(message, InputWarning, stacklevel=2)
        with existing_workers(client, address) as monitor:
            yield Scheduler(client, page, monitor)


def existing_workers(client: Client, name: str) -> contextlib.AbstractContextManager[Crew]:
    """Monitor the workers of a cluster that nbdask did not start, and restore them on exit."""
    timeout = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout"))
    advice = "Start workers for it, or wait longer with DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=1h."
    return contextlib.closing(Crew(client, name, timeout or _WORKER_TIMEOUT_SECONDS, advice))


def _connect(address: str) -> Client:
    try:
        host, port = get_address_host_port(address)
        if not host or not 0 < port < 65536:
            raise ValueError("no host and port")
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"--scheduler {address} is not a scheduler's address ({error}). Write it as tcp://host:8786."
        ) from error
    timeout = min(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")), _CONNECT_SECONDS)
    try:
        return Client(address, timeout=timeout)
    except (OSError, TypeError, RuntimeError) as error:
        reason = str(error).partition("\n")[0].rstrip(".") or "no answer"
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {reason}. "
            "Check the address and that the scheduler is running. For tls://, name the certificates in "
            "Dask's configuration, under distributed.comm.tls."
        ) from error
