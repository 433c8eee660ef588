"""The server's process. Frames come on standard input, and changes to the link leave on standard output.

Browsers ask for what is new, so nothing is ever queued for one. It exits when its input ends.
"""

import asyncio
import json
import logging
import os
import secrets
import socket
import sys
from collections import deque

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from channel_emulator.change import Change
from farstate.dashboard.frames import About, Frame
from farstate.dashboard.guard import PAGE, add_files, address_in, guard
from farstate.dashboard.metrics import Metrics
from farstate.scoring.results import Summary
from runtime.core import DATA
from runtime.errors import InputError
from runtime.settings.section import validate

_FRAMES_KEPT = 600  # two minutes


class Server:
    def __init__(self, about: About) -> None:
        self._names = about["hosts"]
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
        # A corrupted packet cannot be read, so it is as good as lost.
        lost = link["dropped"] + link.get("corrupted", 0) if "dropped" in link else None
        self._frames.append({**frame["news"], "dropped": lost})
        self._count += 1

    def application(self, with_page: bool) -> web.Application:
        app = web.Application(middlewares=[guard(self._names)] if with_page else [], client_max_size=1024)
        app.router.add_get("/metrics", self._metrics)
        if with_page:
            app.router.add_get("/state", self._state)
            app.router.add_post("/link", self._change)
            add_files(app, PAGE.iterdir())
        return app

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
        peer = address_in(request.remote or "")
        return bool(self._controls and peer and peer.is_loopback)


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
