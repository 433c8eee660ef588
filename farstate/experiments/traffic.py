"""What a run cost the network: both directions, with headers."""

from collections.abc import Mapping

from channel_emulator.ip import IP_LINKS
from channel_emulator.link import HEADER_BYTES
from farstate.scenario.scenario import Scenario
from farstate.scoring.results import LinkSummary
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK

_TCP_HEADERS = 52  # IPv4, and TCP with timestamps
_MQTT_REPLY = 4
_REPLIES = (0, 1, 3)  # MQTT packets that follow a message, at each QoS


def on_the_wire(scenario: Scenario, links: Mapping[str, LinkSummary]) -> tuple[int, int]:
    """Packets and bytes. They are counted at the IP level. Otherwise MQTT's are the least it can take."""
    names = IP_LINKS if scenario.at_ip_level else (DATA, DATA_ACK, CONTROL, CONTROL_ACK)
    transport, packets, size = scenario.settings.transport, 0, 0
    for name in names:
        sent, more, each = links.get(name, {}).get("sent", 0), 0, HEADER_BYTES
        if scenario.at_ip_level:
            each = 0
        elif transport.kind == "mqtt":
            more = _REPLIES[transport.qos]
            packet_id = 2 if transport.qos else 0
            publish = 4 + len(f"{transport.topic}/{name}/0".encode()) + packet_id
            each = _TCP_HEADERS + publish + more * (_TCP_HEADERS + _MQTT_REPLY)
        packets += sent * (1 + more)
        size += links.get(name, {}).get("bytes", 0) + sent * each
    return packets, size
