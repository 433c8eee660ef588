"""A simulator that is another program, and takes one step for each datagram."""

import contextlib
import json
import socket
import time

import numpy as np

from runtime.arrays import Array
from runtime.devices.formats import Format, VectorReader, write_vector
from runtime.errors import RunError
from runtime.model.model import Model
from runtime.tables.records import Unreadable
from runtime.transports.address import Address
from runtime.transports.names import resolve


class Lockstep:
    """Step 0 is asked for with inputs of zero, and each later step with the inputs that lead to it."""

    def __init__(self, address: Address, format: Format, model: Model, timeout: float) -> None:
        family, target = resolve(address)[0]
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.connect(target)
        self._format, self._model, self._patience = format, model, 0.9 * timeout
        self._names = list(dict.fromkeys(model.outputs + model.states))
        packed = None if format in ("json", "text") else format
        self._readers = VectorReader(self._names, packed), VectorReader(model.outputs, packed)
        self._step, self._u = 0, np.zeros(len(model.inputs))
        self.state: dict[str, float] = {}

    def advance(self, u: Array) -> None:
        self._step, self._u = self._step + 1, u

    def measure(self) -> Array:
        reply = self._ask()
        for reader in self._readers:
            try:
                *_, values = reader.read(reply) or [np.empty(0)]
            except Unreadable as problem:
                expected = str(problem)
                continue
            if len(values):
                known = dict(zip(self._names, values.tolist(), strict=False))
                self.state = known if reader is self._readers[0] else {}
                return values[: len(self._model.outputs)]
            expected = "expected numbers"
        raise RunError(f"{expected}, found {reply[:60]!r}")

    def close(self) -> None:
        self._socket.close()

    def _ask(self) -> bytes:
        """It may start after we do. A request that it has had is never repeated, since it would take a
        step.
        """
        inputs, deadline = self._model.inputs, time.monotonic() + self._patience
        request = write_vector(self._format, inputs, self._u)
        if self._format == "json":
            fields = {"step": self._step, "time": round(self._step * self._model.dt, 9)}
            request = json.dumps(fields | dict(zip(inputs, self._u.tolist(), strict=True))).encode() + b"\n"
        self._socket.setblocking(False)
        with contextlib.suppress(OSError):
            if self._socket.recv(2**16) is not None:
                raise RunError("it sent more than one answer to a request, so the steps would drift apart")
        while (left := deadline - time.monotonic()) > 0:
            self._socket.settimeout(left)
            try:
                self._socket.send(request)
                return self._socket.recv(2**16)
            except TimeoutError:
                break
            except ConnectionError:
                if self._step:
                    raise RunError("it has closed its port") from None
                time.sleep(0.05)
        raise RunError(f"it gave no answer for {self._patience:.3g} s; start it, or see plant.timeout")
