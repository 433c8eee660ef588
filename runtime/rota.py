"""Taking turns, as both ends of a schedule reckon them."""

PATIENCE = 256
"""Steps without a word from the estimator node, after which a sensor speaks unasked."""


def rota(step: int, sensors: int, slots: int) -> list[int]:
    return [(step * slots + slot) % sensors for slot in range(slots)]


def turns(sensors: int, slots: int) -> int:
    """The steps in which each has had one."""
    return -(-sensors // slots)
