"""Packets inside the JSON of The Things Stack and of ChirpStack, in the forms that their manuals give."""

import base64
import json
import subprocess

import pytest

from farstate import InputError
from runtime.core import DATA, DATA_ACK, Datagram
from runtime.devices.places import topic_pattern
from runtime.devices.uplinks import Envelope, Uplinks
from runtime.transports.port import Topical
from tests.rigs.brokers import Mosquitto, needs_mosquitto
from tests.rigs.counting import CLOCK, Listening, packet
from tests.rigs.fleet import START, Fleet
from tests.rigs.processes import PATIENCE, farstate, free_addresses, rows_in, started, udp_socket, wait_until
from tests.rigs.virtual import scenario

TOPICS = "v3/app@ttn/devices/+/up"
LORA = CLOCK % (10, 10) + (
    f'sensor.source = "mqtt:{TOPICS}"\nsensor.payload = "uplink_message.frm_payload"\n'
    'transport.broker = "mqtt://127.0.0.1:1"\n'
)
COMPACT = 'transport.packets = "compact"\n'


def things_stack(payload, device="cellar", port=1):
    uplink = {"f_port": port, "f_cnt": 7, "rx_metadata": [{"gateway_ids": {"gateway_id": "g"}, "rssi": -90}]}
    uplink |= {"frm_payload": base64.b64encode(payload).decode()} if payload else {}
    return json.dumps({"end_device_ids": {"device_id": device}, "uplink_message": uplink}).encode()


def chirpstack(payload, device="0101010101010101"):
    event = {"deviceInfo": {"devEui": device}, "fPort": 1, "data": base64.b64encode(payload).decode()}
    return json.dumps(event | {"rxInfo": [{"gatewayId": "a", "context": "AAA="}] * 2}).encode()


class Server:
    sends, receives, poll, close, report = DATA_ACK, DATA, None, None, dict

    def __init__(self, field, where=None, one_device=False):
        self.packets, self.warnings = [], []
        envelope = Envelope(field, where or {}, None, topic_pattern(TOPICS))
        self.port = Uplinks(self, envelope, self.warnings.append, one_device=one_device)
        self.port.start(lambda datagram: self.packets.append((datagram.peer, datagram.payload)))

    def start(self, deliver):
        self.send = lambda message, peer=("10.0.0.1", 5): deliver(Datagram(DATA, message, peer))


def test_each_servers_packets_come_out_with_their_devices_names():
    stack, chirp = Server("uplink_message.frm_payload"), Server("data")
    stack.send(things_stack(b"\xd7\x6d\xf8"), Topical("v3/app@ttn/devices/attic/up", False))
    stack.send(things_stack(b"\0"))
    chirp.send(chirpstack(b"\xff\xfe"))
    assert stack.packets == [("attic", b"\xd7\x6d\xf8"), ("cellar", b"\0")]
    assert chirp.packets == [("0101010101010101", b"\xff\xfe")]


def test_all_else_is_counted_and_a_lone_estimator_keeps_to_one_device():
    server = Server("frm_payload", {"f_port": ["1"]}, one_device=True)
    for message in (
        things_stack(b"a"),
        things_stack(b"b", "attic"),
        things_stack(b""),
        things_stack(b"c", port=2),
    ):
        server.send(message)
    for message in (b"\xff", b"[1]", b"", b"[" * 10**5, b'{"f_port": 1, "frm_payload": "\xc3\xa9"}'):
        server.send(message)
    server.send(things_stack(b"d"), Topical("v3/app@ttn/devices/cellar/up", retained=True))
    assert server.packets == [("cellar", b"a")] and len(server.warnings) == 3
    ones = ("other_device", "no_payload", "not_chosen", "not_base64", "of_unknown_age")
    assert server.port.report() == {DATA: {"unreadable": 4} | dict.fromkeys(ones, 1)}


@pytest.mark.parametrize("kind", ["", COMPACT])
@pytest.mark.parametrize("steps", [[0, 33, 54, 99, 110], [0] * 5, [70_000, 3, 40_000, 2, 2]])
def test_a_packet_is_dated_by_its_arrival_whatever_its_count_says(kind, steps):
    text = LORA + kind + 'sensor.latency = "20s"\n'
    node, fleet = Listening(text), Fleet(text)
    for number, step in enumerate(steps):
        node.send(300 * number + 120, step, sampled := 300 * number + 100)
        for again in (0, 8):
            arrival = fleet.until(sampled + 20 + again)
            fleet.note(
                fleet.core.receive(Datagram(DATA, packet(fleet.scenario, step, sampled), "a"), arrival)
            )
    fleet.until(1400)
    assert node.worst() < 0.1 and not node.rejected and not node.replies
    assert fleet.core.roster.fates == {"used": 5, "duplicate": 5}
    assert all(abs(each.x[0] - 10 * step) < 1 for step, each in fleet.rows["a"].items())
    assert {each.message.step - START // 10 for each in fleet.received} == {10, 40, 70, 100, 130}


def test_a_restart_with_the_same_session_within_a_minute_is_no_repeat():
    node = Listening(LORA + COMPACT)
    for time, step in zip(range(100, 200, 10), [0, 1, 2, 3] * 3, strict=False):
        node.send(time, step, time)
    assert not node.rejected and node.worst() < 0.1


@pytest.mark.parametrize("more", ["sensor.ack = true", 'sensor.time = "received_at"'])
def test_what_needs_more_than_an_uplink_is_refused(more):
    with pytest.raises(InputError, match=r"payload cannot be combined with (ack|time)"):
        scenario(LORA + more)


def test_only_the_estimators_end_can_be_started(write):
    assert "the device is the sensor node" in farstate("run", write("s.toml", LORA), status=2).stderr


@pytest.mark.programs
def test_an_estimator_takes_chirpstacks_events_over_udp_and_its_recording_replays(write, tmp_path):
    (address,) = free_addresses(1)
    text = CLOCK % (0, 0.05) + f'sensor.source = "udp://{address}"\nsensor.payload = "data"\n' + COMPACT
    with (
        started("estimator", write("s.toml", text), "--out", tmp_path, figures=False) as node,
        udp_socket() as sock,
    ):
        sock.sendto(chirpstack(packet(scenario(text), 9, 21.5)), ("127.0.0.1", int(address.split(":")[1])))
        wait_until(lambda: any(row["status"] == "ok" for row in rows_in(tmp_path / "estimates.csv")))
        node.terminate()
        node.wait(PATIENCE)
    assert float(rows_in(tmp_path / "estimates.csv")[-1]["x0"]) == pytest.approx(21.5, abs=0.01)
    assert "21.5" in farstate("replay", tmp_path / "recording.mcap").stdout


@pytest.mark.programs
@needs_mosquitto
def test_a_fleet_takes_the_things_stacks_uplinks_from_a_broker(write, tmp_path):
    with Mosquitto(tmp_path) as broker:
        text = LORA.replace("drift = [10], dt = 10", "dt = 0.1").replace("127.0.0.1:1", str(broker.address))
        loaded, wanted = scenario(text + COMPACT), {"attic": 30, "cellar": 12}

        def heard():
            for name, value in wanted.items():
                message = things_stack(packet(loaded, 0, value), name)
                where = ["-h", "127.0.0.1", "-p", str(broker.address.port), "-t", TOPICS.replace("+", name)]
                subprocess.run(["mosquitto_pub", *where, "-m", message], check=True)
            rows = rows_in(tmp_path / "out/estimates.csv")
            return {row["stream"]: round(float(row["x0"])) for row in rows} == wanted

        with started("fleet", write("s.toml", text + COMPACT), "--out", tmp_path / "out"):
            wait_until(heard)
