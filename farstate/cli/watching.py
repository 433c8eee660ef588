"""--dashboard and --metrics."""

import contextlib
from collections.abc import Iterator

from farstate.cli import terminal
from farstate.following.watcher import Watcher
from runtime.errors import located
from runtime.transports.address import LOOPBACK, Address


@contextlib.contextmanager
def watching(
    watcher: Watcher, dashboard: bool, address: str | None, metrics: str | None, *, controls: bool = False
) -> Iterator[None]:
    if not (wanted := addresses_to_serve(dashboard, address, metrics)):
        yield
        return
    from farstate.dashboard.feed import serving

    with serving(watcher, terminal.say, wanted, controls=controls):
        yield


def addresses_to_serve(dashboard: bool, address: str | None, metrics: str | None) -> dict[str, Address]:
    with located("--dashboard-address"):
        page = Address.parse(address) if address is not None else Address(LOOPBACK, 0) if dashboard else None
    with located("--metrics"):
        scraped = None if metrics is None else Address.parse(metrics)
    return {name: each for name, each in (("page", page), ("metrics", scraped)) if each}
