"""What every page is served with."""

import contextlib
import ipaddress
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import Any

from aiohttp import web

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

PAGE = Path(__file__).parent / "page"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def guard(hosts: Iterable[str]) -> Any:
    """A site could point a name of its own at this address, and then count as the same origin."""
    names = {"localhost", *(host.lower() for host in hosts)}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        name = request.host.lower()
        if ":" in name.rpartition("]")[2]:
            name = name.rpartition(":")[0]
        if name not in names and address_in(name.strip("[]")) is None:
            raise web.HTTPForbidden(
                text="open this page by its IP address, or by the name that it was started with"
            )
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    return check


def address_in(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(text)
    return None


def add_files(app: web.Application, files: Iterable[Path]) -> None:
    for file in files:

        async def handler(request: web.Request, file: Path = file) -> web.Response:
            return web.Response(body=file.read_bytes(), content_type=_TYPES[file.suffix], charset="utf-8")

        app.router.add_get("/" + file.name.removesuffix("index.html"), handler)
