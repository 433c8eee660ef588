"""A simulator that is another program, and takes one step for each datagram."""

import json

import numpy as np

from runtime.arrays import Array
from runtime.devices.formats import Format, VectorReader, write_vector
from runtime.devices.lockstep import Lockstep
from runtime.errors import RunError
from runtime.model.model import Model
from runtime.tables.records import Unreadable
from runtime.transports.address import Address


class ProgramPlant:
    """Step 0 is asked for with inputs of zero, and each later step with the inputs that lead to it."""

    def __init__(self, address: Address, format: Format, model: Model, timeout: float) -> None:
        self._program, self._format, self._model = Lockstep(address, "plant", timeout), format, model
        self.close = self._program.close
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

    def _ask(self) -> bytes:
        inputs = self._model.inputs
        if self._format != "json":
            return self._program.ask(write_vector(self._format, inputs, self._u))
        fields = {"step": self._step, "time": round(self._step * self._model.dt, 9)}
        return self._program.ask(
            json.dumps(fields | dict(zip(inputs, self._u.tolist(), strict=True))).encode() + b"\n"
        )
