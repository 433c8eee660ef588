"""Simulated devices whose true times of sampling are known. Times are in seconds from the test's start."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tests.rigs.fleet import START

ZONES = ["UTC", "Europe/Berlin", "America/Chicago", "Asia/Kolkata", "Australia/Lord_Howe", "Europe/London"]
CLOCKS = ["right", "local", "off", "drifting", "set late", "uptime", "restarting", "sleeping", "stuck"]


class Message(NamedTuple):
    arrival: float
    sampled: list[float]
    stamps: list


def clock_of(kind, random, period):
    """What gives the stamp of a reading that is taken at a time."""
    zone, error = ZoneInfo(random.choice(ZONES)), random.choice([-1, 1]) * 10 ** random.uniform(0, 5)
    boot, life, rate = random.uniform(2, 1e6), period * random.uniform(5, 15), random.uniform(-0.01, 0.01)
    first = []

    def stamp(t):
        first.append(t)
        since = t - first[0]
        match kind:
            case "right":
                return START + t
            case "local":
                return datetime.fromtimestamp(START + t, zone).strftime("%Y-%m-%dT%H:%M:%S")
            case "off":
                return START + t + error
            case "drifting":
                return START + t + 5 * rate * since
            case "set late":
                return START + t if since > life else since + 2
            case "uptime":
                return boot + since * (1 + rate / 10)
            case "restarting":
                return 2 + since % life
            case "sleeping":
                return round(random.uniform(1.2, 1.5), 2)
        return "1970-01-01T00:00:05"

    return stamp


def messages_of(kind, random, dt, first, reports=30):
    """Most are prompt. A device whose clock keeps time may send batches, and have some held up."""
    period = dt * random.choice([1, 3, 12])
    stamp, keeps_time = clock_of(kind, random, period), kind in ("right", "local", "off", "uptime")
    batch = random.choice([1, 1, 4]) if keeps_time else 1
    for report in range(reports):
        sampled = [first + period * (report + (part + 1) / batch) for part in range(batch)]
        is_held_up = keeps_time and report > 3 and report % 7 == 0
        delay = random.uniform(0, 0.2 * dt) + (random.uniform(0.2, 0.9) * period if is_held_up else 0)
        yield Message(sampled[-1] + delay, sampled, [*map(stamp, sampled)])
