"""What the streams of a fleet have in common."""

import copy
import io
from collections.abc import Iterator
from typing import cast

import msgpack

from estimator_node.bank import Bank
from runtime.wire.codec import Codec
from runtime.wire.messages import Data


class Template:
    """What every stream is made from. `judges_noise` is as for `Health`."""

    def __init__(self, bank: Bank, judges_noise: bool) -> None:
        estimators, self._bank, self.judges_noise = [*bank.estimators.values()], bank, judges_noise
        self.reach, self.stale_after = max(each.max_delay for each in estimators), estimators[0].stale_after
        self._codec, self._frame = Codec(model := estimators[0].model), msgpack.Packer().pack
        self.patience = 10 * len(model.states)
        """Readings, after which a stream should no longer be waiting."""
        shared: list[object] = [model, model.x0, bank.claims]
        for each in estimators:
            shared += each.model, each.buffer.system, each.buffer.beliefs.P0, each.buffer.gains
            evidence = each.buffer.evidence  # a fleet has no inputs, so these stay blank
            shared += evidence.inputs, evidence.drive, evidence.applied
        self._shared = {id(each): each for each in shared}
        self.prior = self.make().publish(0).estimates

    def make(self) -> Bank:
        """Fresh estimators. Only what they will change is copied."""
        return copy.deepcopy(self._bank, self._shared.copy())

    def pack(self, message: Data) -> bytes:
        """The results may be joined, and `unpack` then gives all the messages."""
        return cast(bytes, self._frame(self._codec.encode_fields(0, 0, 0, 0, 0, message, None)))

    def unpack(self, packed: bytearray) -> Iterator[Data]:
        for payload in msgpack.Unpacker(io.BytesIO(packed)):
            yield cast(Data, self._codec.decode(payload).message)
