"""One serial device, and several who want it."""

import asyncio
import contextlib
import os
import subprocess
import sys
import tty

import pytest

import farstate
from runtime.devices.places import Serial
from runtime.devices.serial_line import SerialLine
from tests.rigs.processes import PATIENCE, free_addresses

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows who has a device open")


@pytest.fixture
def terminal():
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    yield ours, os.ttyname(theirs)
    os.close(ours)
    os.close(theirs)


async def feed_until(descriptor, line, condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            with contextlib.suppress(BlockingIOError):
                os.write(descriptor, line)
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def reader(device):
    notices, lines = [], []
    line = SerialLine(Serial(device), notices.append)
    line.listen("reading", lines.append)
    task = asyncio.create_task(line.run())
    try:
        yield notices, lines
    finally:
        task.cancel()
        await asyncio.wait([task])


async def test_a_second_node_gets_nothing_is_told_why_and_takes_over_when_the_first_has_gone(terminal):
    ours, device = terminal
    async with contextlib.AsyncExitStack() as first:
        _, lines = await first.enter_async_context(reader(device))
        await feed_until(ours, b"123.45\n", lambda: lines)
        async with reader(device) as (notices, others):
            await feed_until(ours, b"123.45\n", lambda: notices and len(lines) > 10)
            assert "another program has locked it" in notices[0] and not others
            assert {line.payload for line in lines[1:]} == {b"123.45"}
            await first.aclose()
            await feed_until(ours, b"123.45\n", lambda: others)


@pytest.mark.parametrize("first", [True, False])
async def test_a_program_that_takes_no_lock_is_named_whoever_came_first(terminal, first):
    ours, device = terminal
    with contextlib.ExitStack() as stack:

        def intrude():
            with os.fdopen(os.open(device, os.O_RDONLY | os.O_NOCTTY)) as file:
                rival = stack.enter_context(subprocess.Popen(["sleep", "999"], stdin=file))
            stack.callback(rival.kill)
            return rival

        rival = intrude() if first else None
        async with reader(device) as (notices, lines):
            if not first:
                await feed_until(ours, b"1\n", lambda: lines)
                rival = intrude()
            await feed_until(ours, b"1\n", lambda: notices)
            assert f"sleep (process {rival.pid})" in notices[0] and bool(lines) != first


@pytest.mark.parametrize("text", [b"1.5,-2\n", b"y=-2\nx=1.5\n", b'{"x": 1.5, "y": -2}\n'])
async def test_several_sensors_of_one_scenario_share_a_port_however_they_spell_it(
    terminal, text, tmp_path, caplog
):
    ours, device = terminal
    (tmp_path / "by-id").symlink_to(device)
    scenario = {
        "model": {
            "dt": 0.02,
            "A": [[1, 0], [0, 1]],
            "C": [[1, 0], [0, 1]],
            "Q": 100,
            "R": 1e-6,
            "outputs": ["x", "y"],
        },
        "sensor": [
            {"outputs": ["x"], "source": f"serial:{device}"},
            {"outputs": ["y"], "source": f"serial:{tmp_path}/by-id"},
        ],
        "transport": {"estimator": free_addresses(1)[0]},
    }
    async with (
        farstate.EstimatorNode(scenario) as node,
        farstate.SensorNode(scenario),
        asyncio.timeout(PATIENCE),
    ):
        feeding = asyncio.create_task(feed_until(ours, text, lambda: False))
        async for estimate in node:
            if estimate.std.max() < 0.01:
                break
        feeding.cancel()
    assert estimate.x == pytest.approx([1.5, -2], abs=1e-3)
    assert not [message for message in caplog.messages if "serial" in message or "skipped" in message]
