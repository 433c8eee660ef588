"""The manual's recipes, on messages in the form that each project documents."""

import json
import re
from pathlib import Path

import pytest

from runtime.core import READING, Datagram
from runtime.transports.port import Topical
from tests.rigs.fleet import HOUR, START, Fleet, naive
from tests.rigs.messages import chirpstack, things_stack

PAGE = (Path(__file__).parents[2] / "docs/fleet.md").read_text()
RECIPES = dict(re.findall(r"^\*\*([\w ]+)\*\*.*?```toml\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))
CHIPS = {"BME280": {"Temperature": 21.5, "Humidity": 40}, "ESP32": {"Temperature": 53.3}, "TempUnit": "C"}
FIX = {
    "_type": "location",
    "lat": 52.37,
    "lon": 4.9,
    "acc": 12,
    "tst": START,
    "tid": "ph",
    "inregions": ["home"],
}
MESSAGES = {
    "Zigbee2MQTT": (
        "zigbee2mqtt/probe",
        [{"temperature": 21.5, "battery": 90}, {"humidity": 41, "battery": 90}],
    ),
    "Tasmota": ("tele/probe/SENSOR", [{"Time": naive(HOUR)} | CHIPS]),
    "ESPHome": ("probe/sensor/temperature/state", [b"21.5", b"nan"]),
    "Shelly": ("probe/status/temperature:0", [{"id": 0, "tC": 21.5, "tF": 70.7}]),
    "The Things Stack": ("v3/my-app@ttn/devices/probe/up", [things_stack({"temperature": 21.5})]),
    "ChirpStack": ("application/my-app-id/device/probe/event/up", [chirpstack({"temperature": 21.5})]),
    "OwnTracks": ("owntracks/me/probe", [FIX, {"_type": "lwt", "tst": START}]),
}


@pytest.mark.parametrize("name", sorted(RECIPES.keys() | MESSAGES.keys()))
def test_a_recipe_takes_one_reading_at_its_own_time(name):
    (topic, messages), is_position = MESSAGES[name], "position" in RECIPES[name]
    outputs = ["x", "y"] if is_position else ["temperature"]
    text = f'model = {{ preset = "level", dt = 10, outputs = {outputs} }}\ntransport.broker = "mqtt://127.0.0.1:1"\n'
    fleet = Fleet(text + RECIPES[name])
    for message in messages:
        payload = message if isinstance(message, bytes) else json.dumps(message).encode()
        fleet.note(fleet.core.receive(Datagram(READING, payload, Topical(topic, False)), fleet.until(1)))
    fleet.until(10)
    ((stream, rows),) = fleet.rows.items()
    assert stream.endswith("probe") and fleet.core.roster.fates["used"] == 1
    assert (rows[0].status, rows[0].age) == ("ok", 0) and len(fleet.warnings) == (name == "Zigbee2MQTT")
    assert [rows[0].x[0], rows[0].std[0]] == pytest.approx([0, 12] if is_position else [21.5, 1])
