import asyncio
import socket
import sys

import pytest

from runtime.clocks.alarm import ThreadAlarm, best_alarm
from runtime.clocks.host import HostClock
from runtime.core import DATA, DATA_ACK, Datagram
from runtime.drivers import live
from runtime.errors import InputError, RunError
from runtime.transports.address import Address
from runtime.transports.udp import Caller, Listener
from tests.rigs.processes import PATIENCE, free_addresses, udp_socket


class Metronome:
    """Sends a datagram at each of the given instants, and then waits for so many arrivals."""

    def __init__(self, instants, expected):
        self.due, self.expected = list(instants), expected
        self.lateness, self.received = [], []

    @property
    def finished(self):
        return not self.due and len(self.received) >= self.expected

    def next_wake(self):
        return self.due[0] if self.due else None

    def wake(self, now):
        self.lateness.append(now - self.due.pop(0))
        return [Datagram(DATA, b"%d" % len(self.lateness))]

    def receive(self, datagram, now):
        self.received.append(datagram.payload)
        return []

    def close(self):
        return []

    def report(self):
        return {}


def drive(core, ports, **options):
    driver = live.LiveDriver(core, ports, HostClock(), print)

    async def run():
        await asyncio.wait_for(driver.run(**options), PATIENCE)
        return type(asyncio.get_running_loop()).__module__

    return live.run_loop(run()), driver.report()


def soon(count):
    now = HostClock().now()
    return [now + 1_300_000 * k for k in range(count)]


@pytest.mark.parametrize("alarm", [best_alarm, ThreadAlarm])
@pytest.mark.parametrize("loop", ["uvloop", "asyncio"])
def test_every_wake_comes_and_none_early_on_either_loop(monkeypatch, loop, alarm):
    if loop == "asyncio":
        monkeypatch.setitem(sys.modules, "uvloop", None)
    else:
        pytest.importorskip("uvloop")
    monkeypatch.setattr(live, "best_alarm", alarm)
    listener = Listener(Address("127.0.0.1", 0), receives=DATA, sends=DATA_ACK)
    core = Metronome(soon(100), 100)
    used, _ = drive(core, [listener, Caller(listener.address, sends=DATA, receives=DATA_ACK)])
    assert used.startswith(loop)
    assert min(core.lateness) >= 0
    assert core.received == [b"%d" % k for k in range(1, 101)]


def test_a_node_that_spins_still_ticks_hears_and_stops():
    listener = Listener(Address("127.0.0.1", 0), receives=DATA, sends=DATA_ACK)
    core = Metronome(soon(10), 10)
    drive(core, [listener, Caller(listener.address, sends=DATA, receives=DATA_ACK)], spin=True)
    assert len(core.received) == 10 and min(core.lateness) >= 0


def test_a_sender_survives_a_closed_port():
    core = Metronome(soon(20), 0)
    _, report = drive(core, [Caller(Address.parse(*free_addresses(1)), sends=DATA, receives=DATA_ACK)])
    assert (len(core.lateness), report["sockets"][DATA]) == (20, {"send_failed": 0})


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of drops")
def test_datagrams_that_overflow_the_receive_buffer_are_counted():
    listener = Listener(Address("127.0.0.1", 0), receives=DATA, sends=DATA_ACK)
    with udp_socket() as sender:
        for _ in range(1000):
            sender.sendto(bytes(20_000), listener.address)
    core = Metronome([], 0)
    dropped = drive(core, [listener])[1]["sockets"][DATA]["kernel_dropped"]
    assert dropped > 0
    assert dropped + len(core.received) == 1000


def test_a_fault_in_a_core_ends_the_run_and_is_not_swallowed():
    core = Metronome(soon(1), 0)
    core.wake = lambda now: 1 / 0
    with pytest.raises(ZeroDivisionError):
        drive(core, [])


def test_a_port_in_use_is_named():
    with udp_socket() as taken, pytest.raises(RunError, match=r"cannot listen on 127\.0\.0\.1:"):
        Listener(Address(*taken.getsockname()), receives=DATA, sends=DATA_ACK)


def test_addresses_default_to_loopback():
    assert [Address.parse(text) for text in ("7400", ":7400")] == [("127.0.0.1", 7400)] * 2
    assert Address.parse("[::1]:7400") == ("::1", 7400)
    with pytest.raises(InputError, match="expected an address"):
        Address.parse("127.0.0.1:70000")


async def test_replies_are_read_at_once_after_a_send_has_met_a_closed_port():
    async def exchange(address):
        replies = asyncio.Queue()
        caller = Caller(address, sends=DATA, receives=DATA_ACK)
        caller.start(replies.put_nowait)
        caller.send(Datagram(DATA, b"to nobody"))
        await asyncio.sleep(0.05)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as late:
            late.bind(address)
            late.settimeout(PATIENCE)
            caller.send(Datagram(DATA, b"again"))
            late.sendto(b"reply", late.recvfrom(99)[1])
            reply = await asyncio.wait_for(replies.get(), PATIENCE)
        caller.close()
        return reply.payload

    assert await exchange(Address.parse(free_addresses(1)[0])) == b"reply"
