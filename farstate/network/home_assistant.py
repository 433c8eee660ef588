"""Estimates on topics that Home Assistant is told of."""

from estimator_node.sinks.discovery import Discovery
from estimator_node.sinks.streams import STREAM, in_topic
from runtime.transports.mqtt import MqttConnection


class Announcer:
    """Estimates are retained, since Home Assistant subscribes only once it has started and been told."""

    def __init__(self, mqtt: MqttConnection, pattern: str, discovery: Discovery) -> None:
        self._mqtt, self._pattern, self._discovery = mqtt, pattern, discovery
        self._announced: set[str] = set()

    def send(self, payload: bytes, stream: str | None) -> None:
        """An empty payload withdraws the stream's entities."""
        if not payload and STREAM not in self._pattern:
            return
        topic = self._pattern.replace(STREAM, in_topic(stream or ""))
        if not payload or topic not in self._announced:
            for place, config in self._discovery.announcements(topic, stream or topic).items():
                self._mqtt.retain(place, config if payload else b"")
        (self._announced.add if payload else self._announced.discard)(topic)
        self._mqtt.retain(topic, payload)
