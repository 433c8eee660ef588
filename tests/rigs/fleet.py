"""A fleet's core, on a clock of the test's own."""

import json
from contextlib import closing
from datetime import UTC, datetime

import pytest

from estimator_node.bank import Published
from estimator_node.fleet.roster import Received
from farstate.assembly.fleet import build_fleet
from farstate.state.state_file import StateFile
from runtime.clocks.steps import SECOND
from runtime.core import READING, Datagram, Notice
from runtime.transports.port import Topical
from tests.rigs.virtual import scenario

START = 1_800_000_000  # seconds since 1970, and a whole number of steps
ROOMS = """
model = { preset = "level", dt = 10, outputs = ["y"], Q = 1e-3, R = 0.02 }
sensor = { source = "mqtt:tele/+/SENSOR", time = "t" }
transport.broker = "mqtt://127.0.0.1:1"
"""
HOUR = 3600


class Fleet:
    def __init__(self, text=ROOMS, start=0, saved=()):
        self.scenario, self.now = scenario(text), start
        self.core = build_fleet(self.scenario, (START + start) * SECOND, saved, tracing=True)
        self.rows, self.warnings, self.received = {}, [], []

    def until(self, seconds):
        while (due := self.core.next_wake()) <= (now := round((START + seconds) * SECOND)):
            self.note(self.core.wake(max(due, round((START + self.now) * SECOND))))
            self.now = max(self.now, due / SECOND - START)
        self.now = seconds
        return now

    def send(self, at, message, name="a", retained=False, held=False):
        payload = message if isinstance(message, bytes) else json.dumps(message).encode()
        self.note(
            self.core.receive(
                Datagram(READING, payload, Topical(f"tele/{name}/SENSOR", retained, held)), self.until(at)
            )
        )

    def saved_and_loaded(self, folder):
        """Its streams, as a state file gives them back after a restart."""
        return through_a_file(
            folder,
            self.scenario.model,
            {name: each.kept() for name, each in self.core.roster.members.items()},
        )

    def steps_used(self, name="a"):
        """Those of the readings that it holds."""
        return [
            step
            for step in range(-60, int(self.now) // 10 + 2)
            if self.core.roster.members[name].readings_at(START // 10 + step)
        ]

    def note(self, outputs):
        self.warnings += [each.text for each in outputs if isinstance(each, Notice)]
        self.received += [each for each in outputs if isinstance(each, Received)]
        for each in (each for each in outputs if isinstance(each, Published)):
            self.rows.setdefault(each.stream, {})[each.step - START // 10] = next(
                iter(each.estimates.values())
            )


def through_a_file(folder, model, streams):
    with closing(StateFile(folder / "s.db", model, pytest.fail)) as state:
        state.save(streams)
    with closing(StateFile(folder / "s.db", model, pytest.fail)) as state:
        return [*state.load()]


def naive(seconds):
    return datetime.fromtimestamp(START + seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S")
