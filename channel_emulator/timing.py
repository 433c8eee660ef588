"""How a link's delays in seconds relate to delays in steps."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinkTiming:
    dt: float
    slack: float
    """Seconds from a packet's sending to the moment it is wanted. A longer delay makes it a step late."""

    def latest(self, steps: int) -> float:
        """The longest delay that counts as this many steps."""
        return self.slack + steps * self.dt

    def typical(self, steps: int) -> float:
        """A delay that counts as this many steps, as far as can be from counting as any other."""
        return self.latest(steps) - self.dt / 2 if steps else 0.0
