"""Messages as bytes, in which form a stream can hold many in a twentieth of the memory."""

import io
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np

from runtime.wire.messages import Data, LocalEstimate, Sample, Samples

_pack = msgpack.Packer(default=np.ndarray.tolist).pack


def packed(message: Data) -> bytes:
    """The results may be joined, and `unpacked` then gives all the messages."""
    return bytes(
        _pack(message.samples if isinstance(message, Samples) else (message.step, message.x, message.P))
    )


def unpacked(data: bytearray) -> Iterator[Data]:
    for fields in msgpack.Unpacker(io.BytesIO(data)):
        if isinstance(fields[0], int):
            yield LocalEstimate(*_with_arrays(fields))
        else:
            yield Samples(tuple(Sample(*_with_arrays(each)) for each in fields))


def _with_arrays(fields: list[Any]) -> list[Any]:
    return [np.array(each) if isinstance(each, list) else each for each in fields]
