"""Where the page and the metrics are served."""

import contextlib
import os
import socket
from collections.abc import Callable, Iterator, Mapping

from runtime.errors import InputError, RunError
from runtime.extras import missing
from runtime.transports.address import LOOPBACK, Address
from runtime.transports.names import to_listen_on

USUAL_PORT = 7480


@contextlib.contextmanager
def listening(
    wanted: Mapping[str, Address], say: Callable[[str], None]
) -> Iterator[dict[str, socket.socket]]:
    """For "page" and "metrics". Port 0 takes the usual port, or any if that is in use."""
    for module in ("aiohttp", "prometheus_client") if wanted else ():
        if problem := missing(module, "lab", "--dashboard" if "page" in wanted else "--metrics"):
            raise InputError(problem)
    with contextlib.ExitStack() as stack:
        sockets = {name: stack.enter_context(_listen(address)) for name, address in wanted.items()}
        for name, sock in sockets.items():
            at = Address(wanted[name].host, sock.getsockname()[1])
            exposed = "" if at.is_loopback else ", for anyone who can reach it"
            say(
                f"Dashboard at http://{at}/{exposed}"
                if name == "page"
                else f"Metrics at http://{at}/metrics{exposed}"
            )
        yield sockets


def _listen(address: Address) -> socket.socket:
    family, resolved = to_listen_on(address)
    if not address.port:
        with contextlib.suppress(OSError):
            return socket.create_server((LOOPBACK, USUAL_PORT))
    try:
        return socket.create_server(resolved, family=family)
    except OSError as error:
        raise RunError(f"cannot listen on {address}: {os.strerror(error.errno or 0)}") from None
