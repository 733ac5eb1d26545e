"""Connections to workers that accept none, such as HTCondor's glide-ins behind a firewall or NAT.

Such a worker has the address ``relay://NAME@SCHEDULER``, and keeps a control connection to the scheduler. A
caller connects to the scheduler instead. The scheduler asks the worker to connect back, and then copies bytes
between the two. Both connections use the scheduler's one port, and its mutual TLS.

This is a transport for Dask's communication layer, so the tasks and the graph are the same as elsewhere.
Dask loads it from the package's entry points when a process first meets such an address.
"""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable
from typing import Any

from distributed.comm import Comm, connect
from distributed.comm.core import BaseListener, Connector
from distributed.comm.registry import Backend
from distributed.comm.tcp import TLSBackend, TLSConnector

SCHEME = "relay"
#: A machine that has not accepted a connection after this long is taken to be behind a firewall. TCP repeats
#: a lost request after 1 s. A wrong verdict costs only speed.
REACH_SECONDS = 2.5
_ANSWER_SECONDS = 30.0
_BLOCK_BYTES = 2**20


class Relay:
    """The scheduler's side. Each handler's first parameter must be named ``comm`` for Dask to supply it."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._numbers = scheduler, itertools.count()
        self._controls: dict[str, Comm] = {}
        #: For each call in progress: the worker's answer, and an event for the end of the call.
        self._calls: dict[int, tuple[asyncio.Future[Comm], asyncio.Event]] = {}
        scheduler.handlers.update(
            nbdask_greet=self._greet,
            nbdask_peer=self._peer,
            nbdask_listen=self._listen,
            nbdask_call=self._call,
            nbdask_answer=self._answer,
        )

    async def _greet(self, comm: Comm, host: str, port: int, greeting: bytes) -> bool:
        """Return whether this address gives the greeting. Behind NAT it may belong to another machine."""
        with contextlib.suppress(OSError, EOFError):
            async with asyncio.timeout(REACH_SECONDS):
                reader, writer = await asyncio.open_connection(host, port)
                with contextlib.closing(writer):
                    return await reader.readexactly(len(greeting)) == greeting
        return False

    def _peer(self, comm: Comm) -> str | None:
        """Return the address of a worker that accepts connections, if there is one."""
        return next((each for each in self._scheduler.workers if each.startswith("tls://")), None)

    async def _listen(self, comm: Comm, address: str) -> None:
        self._controls[address] = comm
        try:
            await comm.write(True)
            # The worker sends nothing, so this returns when it leaves.
            with contextlib.suppress(OSError):
                await comm.read()
        finally:
            if self._controls.get(address) is comm:
                del self._controls[address]

    async def _call(self, comm: Comm, address: str) -> None:
        number, ended = next(self._numbers), asyncio.Event()
        try:
            # The caller sees the connection close if there is no answer.
            with contextlib.suppress(OSError):
                async with asyncio.timeout(_ANSWER_SECONDS):
                    worker = await self._connect_to(address, number, ended)
                try:
                    await comm.write(True)
                    await _splice(comm, worker)
                finally:
                    worker.abort()
        finally:
            self._calls.pop(number, None)
            ended.set()
            comm.abort()

    async def _connect_to(self, address: str, number: int, ended: asyncio.Event) -> Comm:
        if address in self._controls:
            self._calls[number] = asyncio.get_running_loop().create_future(), ended
            await self._controls[address].write(number)
            return await self._calls[number][0]
        if address.startswith("tls://") and address in self._scheduler.workers:
            return await TLSConnector().connect(
                address.removeprefix("tls://"), **self._scheduler.connection_args
            )
        raise ConnectionRefusedError(f"There is no worker at {address}.")

    async def _answer(self, comm: Comm, number: int) -> None:
        if number in self._calls and not self._calls[number][0].done():
            answer, ended = self._calls[number]
            answer.set_result(comm)
            await ended.wait()
        comm.abort()


async def _splice(first: Any, second: Any) -> None:
    """Copy bytes both ways until either side closes."""

    async def copy(source: Any, target: Any) -> None:
        with contextlib.suppress(OSError):
            while True:
                await target.write(await source.read_bytes(_BLOCK_BYTES, partial=True))
        target.close()

    if not (first.closed() or second.closed()):
        await asyncio.gather(copy(first.stream, second.stream), copy(second.stream, first.stream))


async def ask(scheduler: str, request: dict[str, Any], **options: Any) -> tuple[Comm, Any]:
    """Open a connection to the scheduler, and return it with the reply to a request."""
    comm = await connect(scheduler, **options)
    try:
        await comm.write(request)
        return comm, await comm.read()
    except BaseException:
        comm.abort()
        raise


async def _call(scheduler: str, address: str, deserialize: bool, options: dict[str, Any]) -> Comm:
    request = {"op": "nbdask_call", "address": address, "reply": False}
    return (await ask(scheduler, request, deserialize=deserialize, **options))[0]


class _RelayConnector(Connector):
    async def connect(self, address: str, deserialize: bool = True, **options: Any) -> Comm:
        return await _call(
            f"tls://{address.partition('@')[2]}", f"{SCHEME}://{address}", deserialize, options
        )


class _RelayListener(BaseListener):
    prefix = f"{SCHEME}://"

    def __init__(
        self, backend: "RelayBackend", handle: Callable[[Comm], Awaitable[None]], deserialize: bool
    ) -> None:
        super().__init__()
        self._backend, self._handle, self._deserialize = backend, handle, deserialize
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        request = {"op": "nbdask_listen", "address": self.contact_address, "reply": False}
        self._control, _ = await ask(self._backend.scheduler, request, **self._backend.options)
        self._waiting = asyncio.create_task(self._wait_for_calls())

    def stop(self) -> None:
        self._waiting.cancel()
        self._control.abort()

    async def _wait_for_calls(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                task = asyncio.create_task(self._answer(await self._control.read()))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

    async def _answer(self, number: int) -> None:
        with contextlib.suppress(OSError):
            comm = await connect(
                self._backend.scheduler, deserialize=self._deserialize, **self._backend.options
            )
            await comm.write({"op": "nbdask_answer", "number": number, "reply": False})
            await self.on_connection(comm)
            await self._handle(comm)

    @property
    def contact_address(self) -> str:
        return f"{self.prefix}{self._backend.name}@{self._backend.scheduler.removeprefix('tls://')}"

    listen_address = contact_address


class RelayBackend(Backend):
    """The transport ``relay://``. Only a worker that listens on it needs to give the arguments."""

    def __init__(self, name: str = "", scheduler: str = "", options: dict[str, Any] | None = None) -> None:
        self.name, self.scheduler, self.options = name, scheduler, options or {}

    def get_connector(self) -> Connector:
        return _RelayConnector()

    def get_listener(self, loc: str, handle_comm: Any, deserialize: bool, **_: Any) -> _RelayListener:
        return _RelayListener(self, handle_comm, deserialize)

    def get_address_host(self, loc: str) -> str:
        return loc.partition("@")[0]

    def get_address_host_port(self, loc: str) -> tuple[str, int]:
        return self.get_address_host(loc), 0

    def resolve_address(self, loc: str) -> str:
        return loc

    def get_local_address_for(self, loc: str) -> str:
        return loc


class DetourBackend(TLSBackend, Connector):
    """A relayed worker's transport ``tls://``, which reaches the other workers through the scheduler.

    Such a worker is in another network, where a private address may belong to another machine.
    """

    def __init__(self, scheduler: str) -> None:
        self._scheduler = scheduler

    def get_connector(self) -> Connector:
        return self

    async def connect(self, address: str, deserialize: bool = True, **options: Any) -> Comm:
        if f"tls://{address}" == self._scheduler:
            return await TLSConnector().connect(address, deserialize, **options)
        return await _call(self._scheduler, f"tls://{address}", deserialize, options)
