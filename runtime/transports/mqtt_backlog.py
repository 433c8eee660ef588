"""What a broker has kept for us, which it sends when we connect.

Nothing marks a message as kept. But a message that we send to ourselves waits its turn behind them all, and
is dropped like them if the broker's queue is full.
"""

import asyncio
import secrets
import time
from collections.abc import Callable

_USUAL_LIMIT = range(1000, 1021)  # Mosquitto's queue as it comes, and the messages that it has in flight
_ASKING, _LONGEST = 0.25, 60.0  # seconds


class Backlog:
    """That of one connection."""

    def __init__(self) -> None:
        self.is_coming = False
        """Whether what arrives now was published while we were away. Set it if the broker kept a session."""
        self._token, self._first_back = secrets.token_hex(4).encode(), -1
        self._held, self._heard = 0, time.monotonic()

    @property
    def was_answered(self) -> bool:
        return self._first_back >= 0

    def note_message(self, retained: bool) -> None:
        self._heard = time.monotonic()
        if self.is_coming and not retained:
            self._held += 1

    def note_echo(self, payload: bytes) -> None:
        token, _, number = payload.partition(b" ")
        if token == self._token and number[:9].isdigit() and not self.was_answered:
            self._first_back, self.is_coming = int(number[:9]), False

    async def wait(self, send: Callable[[bytes], None], patience: float) -> str | None:
        """Until it is over. Says what the broker has dropped, if it has.

        An access list may deny us our own messages, so a lull of `patience` seconds ends it too.
        """
        began, number = time.monotonic(), 0
        while not self.was_answered and time.monotonic() < min(self._heard + patience, began + _LONGEST):
            send(b"%s %d" % (self._token, number))
            number += 1
            await asyncio.sleep(_ASKING)
        self.is_coming = False
        remedy = "raise its limit, which for Mosquitto is max_queued_messages"
        if self._first_back > 0:
            return f"dropped messages for this node because its queue was full; {remedy}"
        if self._held in _USUAL_LIMIT:
            return (
                f"kept {self._held:,} messages, as many as it usually can, so later ones may be lost; "
                f"{remedy}"
            )
        return None
