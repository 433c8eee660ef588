"""An estimator node that starts while a sensor, which has been retrying, is already under way."""

import heapq
import itertools
import json

import pytest

from estimator_node.bank import Published
from farstate.assembly.estimator import build_bank, build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from farstate.following.outlets import Outlet
from runtime.core import DATA, Datagram, Notice
from tests.rigs.processes import rows_in
from tests.rigs.virtual import scenario

MS = 1_000_000
RETRYING = 'model.preset = "motor"\nsensor = { ack = true, retries = 100, retry_after = "10ms" }\n'


def restart(text, foreign, delay=20):
    """The estimator is away from 1,000 to 1,800 ms. Returns the second one's events and counts."""
    loaded, offset = scenario(text), 10**13 * foreign
    sensor = build_sensor(
        loaded, Start(lambda: offset, clock=5 if foreign else Start().clock, together=False)
    )
    node, flying, order, events = None, [], itertools.count(), []

    def carry(outputs, now):
        for output in outputs:
            if isinstance(output, Datagram):
                heapq.heappush(flying, (now + delay * MS, next(order), output))
            elif isinstance(output, Published | Notice):
                events.append(output)

    for now in range(0, 5000 * MS, MS):
        if now in (0, 1800 * MS):
            node, events[:] = build_estimator(loaded, Start(lambda now=now: now, together=False)), []
        node = None if now == 1000 * MS else node
        while flying and flying[0][0] <= now:
            datagram = heapq.heappop(flying)[2]
            if datagram.link != DATA:
                carry(sensor.receive(datagram, now + offset), now)
            elif node:
                carry(node.receive(datagram, now), now)
        for core, time in ((sensor, now + offset), (node, now)):
            while core and (due := core.next_wake()) is not None and due <= time:
                carry(core.wake(time), now)
    return events, node.report()["estimators"]["buffered"]


@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("max_delay", [20, 200])
def test_it_begins_at_the_present_and_blames_nothing(foreign, keyed, max_delay, monkeypatch):
    monkeypatch.setenv("KEY", "a secret of some length")
    text = f"{RETRYING}estimator.max_delay = {max_delay}\n" + 'transport.key_env = "KEY"' * keyed
    events, counts = restart(text, foreign)
    assert [event.text for event in events if isinstance(event, Notice)] == []
    assert [event.step for event in events] == list(range(events[0].step, events[-1].step + 1))
    assert events[0].step == pytest.approx(181, abs=1)
    assert set(counts["rejected"]) == ({"duplicate", "too_late"} if max_delay == 20 else {"duplicate"})


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl"])
def test_steps_and_times_go_on_in_a_file_though_the_sensor_counts_from_zero_again(tmp_path, name):
    loaded, notices = scenario(f'model.preset = "motor"\noutput.to = "{name}"', tmp_path), []
    for _ in range(2):
        outlet = Outlet(loaded, None, notices.append, resumes=True)
        bank = build_bank(loaded, None, acknowledged=False)
        for step in range(5):
            outlet.note(bank.publish(step))
        outlet.close()
        with (tmp_path / name).open("ab") as file:
            file.write(
                b"buffered,1" if name.endswith("csv") else b'{"estimator":"buffered","step":1'
            )  # a power cut
    (notice,) = (event for event in notices if isinstance(event, Notice))
    assert "ends at step 4, so step 0 is written there as 5" in notice.text
    if name.endswith("csv"):
        rows = [row for row in rows_in(tmp_path / name) if row["time"]]
    else:
        rows = [json.loads(line) for line in (tmp_path / name).read_text().splitlines() if line.endswith("}")]
    assert [(int(row["step"]), float(row["time"])) for row in rows] == [(k, k / 100) for k in range(10)]
