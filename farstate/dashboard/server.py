"""The server's process. Frames come on standard input, and changes to the link leave on standard output.

Browsers ask for what is new, so nothing is ever queued for one. It exits when its input ends.
"""

import asyncio
import contextlib
import ipaddress
import json
import logging
import os
import secrets
import socket
import sys
from collections import deque
from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from channel_emulator.change import Change
from farstate.dashboard.frames import About, Frame
from farstate.dashboard.metrics import Metrics
from farstate.scoring.results import Summary
from runtime.core import DATA
from runtime.errors import InputError
from runtime.settings.section import validate

_FRAMES_KEPT = 600  # two minutes
_PAGE = Path(__file__).parent / "page"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Server:
    def __init__(self, about: About) -> None:
        self._names = {"localhost", *(host.lower() for host in about["hosts"])}
        self._about, self._controls = {**about["heading"], "run": secrets.token_hex(4)}, about["controls"]
        self._frames: deque[dict[str, object]] = deque(maxlen=_FRAMES_KEPT)
        self._count = 0
        self._summary: Summary | None = None
        self._notices: list[str] = []
        self._registry = CollectorRegistry()
        self._registry.register(Metrics(lambda: self._summary))

    def take(self, frame: Frame) -> None:
        self._summary, self._notices = frame["summary"], frame["notices"]
        link = self._summary["links"].get(DATA, {})
        lost = (
            link["dropped"] + link.get("corrupted", 0) if "dropped" in link else None
        )  # neither can be read
        self._frames.append({**frame["news"], "dropped": lost})
        self._count += 1

    def application(self, with_page: bool) -> web.Application:
        app = web.Application(middlewares=[self._guard] * with_page, client_max_size=1024)
        app.router.add_get("/metrics", self._metrics)
        if with_page:
            app.router.add_get("/state", self._state)
            app.router.add_post("/link", self._change)
            for file in _PAGE.iterdir():
                app.router.add_get("/" + file.name.removesuffix("index.html"), _file(file))
        return app

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """A site could point a name of its own at this address, and then count as the same origin."""
        name = (
            request.host.lower().rpartition(":")[0]
            if ":" in request.host.rpartition("]")[2]
            else request.host
        )
        if name not in self._names and _address(name.strip("[]")) is None:
            raise web.HTTPForbidden(
                text="open this page by its IP address, or by the name that it was started with"
            )
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def _state(self, request: web.Request) -> web.Response:
        since = request.query.get("since", "")
        new = (
            self._count - int(since)
            if since.isascii() and since.isdecimal() and len(since) < 15
            else _FRAMES_KEPT
        )
        frames = list(self._frames)[-new:] if new > 0 else []
        about = self._about | {"controls": self._may_control(request)}
        latest = {"summary": self._summary, "notices": self._notices}
        return web.json_response({"about": about, "count": self._count, "frames": frames, **latest})

    async def _change(self, request: web.Request) -> web.Response:
        """Another origin cannot send JSON without asking first, and is never told yes."""
        own = f"http://{request.host}"
        if request.headers.get("Origin", own) != own or request.content_type != "application/json":
            raise web.HTTPForbidden(text="changes are taken only from this page, or as JSON from a program")
        if not self._may_control(request):
            raise web.HTTPForbidden(text="the link is changed only under `run`, and from the same machine")
        try:
            change = validate(Change, json.loads(await request.read()))
        except (InputError, ValueError, RecursionError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        print(change.model_dump_json(), flush=True)
        return web.Response(status=204)

    def _may_control(self, request: web.Request) -> bool:
        peer = _address(request.remote or "")
        return bool(self._controls and peer and peer.is_loopback)


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(text)
    return None


def _file(path: Path) -> Handler:
    async def handler(request: web.Request) -> web.Response:
        return web.Response(body=path.read_bytes(), content_type=_TYPES[path.suffix], charset="utf-8")

    return handler


async def _serve() -> None:
    about: About = json.loads(sys.stdin.buffer.readline() or sys.exit())
    sockets, server = about["sockets"], Server(about)
    for name, descriptor in sockets.items():
        runner = web.AppRunner(server.application(with_page=name == "page"), access_log=None)
        await runner.setup()
        await web.SockSite(runner, socket.socket(fileno=descriptor)).start()
    while (line := await asyncio.to_thread(sys.stdin.buffer.readline)).endswith(b"\n"):
        server.take(json.loads(line, parse_constant=lambda _: None))
    os._exit(0)


if __name__ == "__main__":
    logging.getLogger("aiohttp").disabled = logging.getLogger("aiohttp.server").disabled = True
    if hasattr(os, "nice"):
        os.nice(10)
    asyncio.run(_serve())
