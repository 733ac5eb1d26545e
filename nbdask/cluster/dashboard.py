"""Serve the nbdask dashboard page and Dask's own pages. Both listen on loopback only."""

import contextlib
import logging
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from typing import Any

import dask
from distributed import Scheduler, SpecCluster
from tornado import httpserver, ioloop, web

from nbdask.cluster.board import Board
from nbdask.cluster.notices import say

LOOPBACK = "127.0.0.1"
#: Dask's usual port, so that an SSH tunnel can be set up in advance. If it is taken, a free port is used.
PORT = 8787
_DASK_ROUTES = [
    f"distributed.http.{name}"
    for name in ("scheduler.prometheus", "scheduler.info", "scheduler.json", "health", "statics")
]


@dataclass
class Page:
    """The current state of the page. It is kept in the user's process, even if the scheduler is remote."""

    url: str
    #: The link to Dask's own pages.
    dask_url: str
    phase: str = "Starting"
    board: Board | None = None


class _Document(web.RequestHandler):
    def get(self) -> None:
        self.write(resources.files(__package__).joinpath("page.html").read_text("utf-8"))


class _State(web.RequestHandler):
    def initialize(self, page: Page) -> None:
        self.page = page

    def get(self) -> None:
        page, board = self.page, self.page.board
        self.write({"phase": page.phase, "dask_url": page.dask_url, "search": board and board.to_json()})


def _routes(page: Page) -> list[Any]:
    return [
        ("/", web.RedirectHandler, {"url": "nbdask", "permanent": False}),
        ("/nbdask", _Document),
        (r"/nbdask\.json", _State, {"page": page}),
    ]


class _DaskPages:
    """Load Dask's pages on the first request. They take 0.6 s to import, and a fault then stops no search."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.core import BokehApplication
        from distributed.dashboard.scheduler import applications, template_variables
        from distributed.http.utils import get_handlers

        scheduler, server = self._scheduler, self._scheduler.http_application
        variables = template_variables(scheduler)
        variables["pages"] = ["nbdask", *variables["pages"]]
        plots = BokehApplication(applications, scheduler, prefix="", template_variables=variables)
        server.add_handlers(".*", get_handlers(scheduler, _DASK_ROUTES))
        server.applications = [plots]
        plots.initialize(ioloop.IOLoop.current())
        plots.start()
        return server.find_handler(request, **options)


def _listen() -> socket.socket:
    try:
        listener = socket.create_server((LOOPBACK, PORT))
    except OSError:
        listener = socket.create_server((LOOPBACK, 0))
    listener.setblocking(False)
    return listener


@contextlib.contextmanager
def start_cluster(options: dict[str, Any], **spec: Any) -> Iterator[tuple[SpecCluster, Page | None]]:
    """Start a scheduler with these options in this process. Its own HTTP server serves the page.

    That server is not part of Dask's public interface. If the page cannot be added to it, the scheduler is
    started again with Dask's own dashboard, and there is no page.
    """

    def start(dashboard: bool, port: int) -> SpecCluster:
        pages = {"dashboard": dashboard, "dashboard_address": f"{LOOPBACK}:{port}"}
        scheduler = {"cls": Scheduler, "options": options | pages}
        return SpecCluster(scheduler=scheduler, silence_logs=logging.CRITICAL, **spec)

    # The socket is opened here because Dask warns and leaks a socket if the port is taken.
    with _listen() as listener:
        port = listener.getsockname()[1]
        with dask.config.set({"distributed.scheduler.http.routes": []}):
            cluster = start(dashboard=False, port=0)
        with cluster:
            try:
                page = cluster.sync(_add_page, cluster.scheduler, listener)
            except Exception as error:
                say(f"warning: only Dask's own dashboard is shown. Adding nbdask's page gave {error!r}.")
            else:
                yield cluster, page
                return
    with start(dashboard=True, port=port) as cluster:
        yield cluster, None


async def _add_page(scheduler: Any, listener: socket.socket) -> Page:
    server, port = scheduler.http_server, listener.getsockname()[1]
    page = Page(f"http://{LOOPBACK}:{port}/nbdask", "status")
    scheduler.http_application.add_handlers(".*", _routes(page))
    scheduler.http_application.add_application(_DaskPages(scheduler))
    server.add_socket(listener)
    server.port = port
    return page


@contextlib.contextmanager
def serve_page(client: Any, dask_url: str) -> Iterator[Page]:
    """Serve the page from this process, for a scheduler that runs elsewhere."""
    listener = _listen()
    page = Page(f"http://{LOOPBACK}:{listener.getsockname()[1]}/nbdask", dask_url)
    server = httpserver.HTTPServer(web.Application(_routes(page), log_function=lambda _: None))

    async def start() -> None:
        server.add_socket(listener)

    async def stop() -> None:
        server.stop()
        await server.close_all_connections()

    client.sync(start)
    try:
        yield page
    finally:
        client.sync(stop)
