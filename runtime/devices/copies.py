"""Second copies of a reading. A broker repeats a retained message at each connection, and any at QoS 1."""

from runtime.arrays import Array

_REMEMBERED = 200  # readings, or one whole batch if that is more


class Copies:
    __slots__ = ("_seen",)

    def __init__(self) -> None:
        self._seen = bytearray()  # eight bytes for each reading

    def is_one(self, mark: int, y: Array, batch: int) -> bool:
        """`batch` is the number of readings in its message."""
        if (key := hash((mark, y.tobytes())).to_bytes(8, signed=True)) in self._seen:
            return True
        self._seen += key
        del self._seen[: -8 * max(_REMEMBERED, min(batch, 25 * _REMEMBERED))]
        return False
