"""Another program, which takes one step for each datagram that it is sent, and answers with one."""

import contextlib
import socket
import time

from runtime.errors import RunError
from runtime.transports.address import Address
from runtime.transports.names import resolve


class Lockstep:
    """`section` is that of the scenario which names it."""

    def __init__(self, address: Address, section: str, timeout: float) -> None:
        family, target = resolve(address)[0]
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.connect(target)
        self._section, self._patience, self._has_answered = section, 0.9 * timeout, False
        self.close = self._socket.close

    def ask(self, request: bytes) -> bytes:
        """It may start after we do. A request that it has had is never repeated, as it would take a step."""
        deadline = time.monotonic() + self._patience
        self._socket.setblocking(False)
        with contextlib.suppress(OSError):
            if self._socket.recv(2**16) is not None:
                raise RunError("it sent more than one answer to a request, so the steps would drift apart")
        while (left := deadline - time.monotonic()) > 0:
            self._socket.settimeout(left)
            try:
                self._socket.send(request)
                answer, self._has_answered = self._socket.recv(2**16), True
                return answer
            except TimeoutError:
                break
            except ConnectionError:
                if self._has_answered:
                    raise RunError("it has closed its port") from None
                time.sleep(0.05)
        raise RunError(
            f"it gave no answer for {self._patience:.3g} s; start it, or see {self._section}.timeout"
        )
