"""Everything outside the process that one live node talks to."""

import asyncio
import contextlib
import functools
import re
import secrets
import socket
import zlib
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from channel_emulator.ip import IP_BACK, IP_OUT
from estimator_node.sinks.discovery import Discovery
from estimator_node.sinks.streams import STREAM, in_topic
from farstate.network.namespaces import Host
from farstate.network.wiring import is_forward, links_sent_by, topics
from farstate.scenario.output import OutputSettings
from farstate.scenario.scenario import Scenario
from runtime.core import (
    ACTUATION,
    COMMAND,
    DATA,
    DATA_ACK,
    ESTIMATOR,
    POLL,
    READING,
    REFERENCE,
    REFERENCE_POLL,
    SENSOR,
    Datagram,
    lane,
    reverse,
)
from runtime.devices.function import FunctionPort
from runtime.devices.places import (
    Function,
    Place,
    Program,
    Serial,
    Stream,
    Topic,
    Udp,
    real_place,
    topic_pattern,
)
from runtime.devices.program import ProgramPort
from runtime.devices.standard_input import StandardInput
from runtime.devices.uplinks import Envelope, Uplinks
from runtime.errors import InputError, located
from runtime.transports.address import LOOPBACK, Address
from runtime.transports.port import Notify, Port, Service
from runtime.transports.tun import TunPort, Wire
from runtime.transports.udp import Caller, Listener, Sender

if TYPE_CHECKING:
    from runtime.devices.serial_line import SerialLine
    from runtime.transports.mqtt import MqttConnection

FLEET = "fleet"
"""In place of a role."""


@dataclass(frozen=True)
class Together:
    """What the nodes of one `farstate run` agree on."""

    name: str
    """Keeps this run's topics apart from those of any other."""
    broker: Address | None = None
    """One that was started for this run."""
    hosts: tuple[Host, Host] | None = None
    """At the IP level: the sensor's, and the estimator's."""

    def host_of(self, role: str) -> Host | None:
        return self.hosts and dict(zip((SENSOR, ESTIMATOR), self.hosts, strict=True)).get(role)


def where_is(source: Topic | Udp) -> str:
    return source.name if isinstance(source, Topic) else str(source.address)


def udp_ports(addresses: Mapping[str, Address], notify: Notify) -> list[Port]:
    return [
        (Caller if is_forward(link) else Listener)(address, sends=link, receives=reverse(link), notify=notify)
        for link, address in addresses.items()
    ]


class Connections:
    """Libraries for MQTT and serial lines are loaded only by a node that uses them."""

    def __init__(
        self, role: str, scenario: Scenario, notify: Notify, together: Together | None = None
    ) -> None:
        self.ports: list[Port] = []
        self.services: list[Service] = []
        self._role, self._scenario, self._notify, self._together = role, scenario, notify, together
        self._transport = scenario.settings.transport
        self._prefix = self._transport.topic + (f"/run-{together.name}" if together else "")
        self._prefix += f"/{in_topic(scenario.recipe.stream)}" if scenario.recipe.stream else ""
        self._lines: dict[Place, SerialLine] = {}

    def open_links(self, addresses: Mapping[str, Address] | None) -> list[Listener]:
        """To the other nodes. On UDP without `addresses` they listen on free ports, and are returned."""
        links = links_sent_by(self._role, self._scenario)
        host = self._together and self._together.host_of(self._role)
        if self._role == ESTIMATOR and self._scenario.has_uplinks and not self._together:
            self._open_uplinks()
        elif self._together and self._together.hosts and not host:
            near, far = self._together.hosts
            ends = (
                TunPort(near.device, sends=IP_BACK, receives=IP_OUT),
                TunPort(far.device, sends=IP_OUT, receives=IP_BACK),
            )
            self.ports += ends
            self.services.append(Wire(*ends))
        elif self._transport.kind == "mqtt":
            from runtime.transports.mqtt_ports import MqttPort

            relayed = bool(self._together or self._transport.channel) and not host
            one_login = self._together is not None  # then whatever it cannot read, no node can
            for link in links:
                pair = topics(self._role, link, self._prefix, relayed)
                self.ports.append(
                    MqttPort(self._mqtt, pair, sends=link, receives=reverse(link), vital=one_login)
                )
        elif addresses is None:
            anywhere = Address(host.address if host else LOOPBACK, 0)
            listeners = [Listener(anywhere, sends=link, receives=reverse(link)) for link in links]
            self.ports += listeners
            return listeners
        else:
            self.ports += udp_ports(addresses, self._notify)
            self._warn_of_forgery()
        return []

    def open_devices(self, standard_input: int = 0) -> None:
        scenario, control = self._scenario, self._scenario.control
        if self._role == SENSOR:
            for index in scenario.running:
                if index == next(other for other in scenario.sharing(index) if other in scenario.running):
                    self._open_input(scenario.sensors[index].source, lane(READING, index), standard_input)
            if control and 0 in scenario.running:
                self._open_actuator(control.actuator)
        elif self._role == ESTIMATOR and control:
            if isinstance(control.source, Udp):
                self._open_input(control.source, COMMAND, standard_input)
            if control.reference and control.reference.live:
                self._open_input(control.reference.live, REFERENCE, standard_input)

    def open_fleet(self, devices: Topic | Udp | None) -> str:
        """For plain devices at this place, or else for our own nodes. Returns in words where it listens."""
        if devices:
            self._open_input(devices, READING, 0)
            return where_is(devices)
        if self._scenario.has_uplinks:
            return where_is(self._open_uplinks())
        if self._transport.kind == "udp":
            self.ports += udp_ports({DATA_ACK: self._transport.estimator}, self._notify)
            self._warn_of_forgery()
            return str(self._transport.estimator)
        from runtime.transports.mqtt_ports import Subscription

        filter = f"{self._prefix}/+/{DATA}/+"
        back = functools.partial(re.sub, rf"/{DATA}(?=/[^/]*$)", f"/{DATA_ACK}")
        self.ports.append(
            Subscription(
                self._mqtt, filter, topic_pattern(filter).fullmatch, back, sends=DATA_ACK, receives=DATA
            )
        )
        return filter

    def open_output(self, output: OutputSettings) -> Callable[[bytes, str | None], None]:
        """What it returns is given each message, and its stream."""
        place = output.to
        if isinstance(place, Udp):
            sender = Sender(place.address, sends=f"output to {place.address}", notify=self._notify)
            self.ports.append(sender)
            return lambda payload, _: sender.send(Datagram(sender.sends, payload))
        from runtime.transports.mqtt_ports import MqttPort

        assert isinstance(place, Topic)
        mqtt, states = self._mqtt, self._scenario.model.states
        if STREAM not in place.name:
            self.ports.append(
                MqttPort(mqtt, (place.name, None), sends=f"output to {place.name}", receives="")
            )

        if output.discovery:
            from farstate.network.home_assistant import Announcer

            discovery = Discovery(output.discovery, states, output.unit, output.device_class, mqtt.status)
            return Announcer(mqtt, place.name, discovery).send

        @functools.lru_cache(2**15)
        def topic_of(stream: str | None) -> str:
            return place.name.replace(STREAM, in_topic(stream or ""))

        return lambda payload, stream: mqtt.publish(topic_of(stream), payload)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(service.run()) for service in self.services]
                yield
                for task in tasks:
                    task.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    @functools.cached_property
    def _mqtt(self) -> "MqttConnection":
        from runtime.transports.mqtt import MqttConnection

        node = f"sensor/{self._scenario.running[0]}" if self._role == SENSOR else self._role
        fleet, stream = self._scenario.settings.fleet, self._scenario.recipe.stream
        if self._role == FLEET:  # so that those which split the streams between them keep apart
            # Home Assistant takes the status for that of the estimates, so those that it hears of count too.
            announced = "".join(str(each.to) for each in self._scenario.settings.output if each.discovery)
            node += f"/{zlib.crc32((repr(self._scenario.sensors[0].source) + announced).encode()):08x}"
        with located(self._scenario.path):
            broker = self._transport.login(
                "-".join(filter(None, [stream, *node.split("/")])),
                self._together.broker if self._together else None,
            )
            if self._role == FLEET and fleet and "queue" not in self._transport.model_fields_set:
                broker = replace(
                    broker, queue=fleet.max_streams * len(self._scenario.estimators) + broker.queue
                )
            if self._role == FLEET:
                state, reads_devices = (
                    fleet and fleet.state,
                    isinstance(self._scenario.sensors[0].source, Topic) and not self._scenario.has_uplinks,
                )
                # Only a state outlives the process, so only with one is there a session to come back to.
                instance = f"{socket.gethostname()} {state.resolve()}" if state else secrets.token_hex(8)
                broker = replace(
                    broker, instance=instance, keeps_session=bool(state and broker.qos and reads_devices)
                )
            shares = self._together and self._transport.kind == "mqtt"
            if shares and broker.client_id and broker.client_id == self._transport.client_id:
                raise InputError('transport.client_id: three nodes need three; write it as in "rig-{node}"')
        if broker.password and not broker.tls and not broker.address.is_loopback:
            self._notify('the password crosses the network unencrypted; write the broker as "mqtts://..."')
        status = f"{self._prefix}/status/{node}"
        connection = MqttConnection(broker, status, self._notify, retain_status=self._together is None)
        self.services.append(connection)
        return connection

    def _warn_of_forgery(self) -> None:
        for port in self.ports:
            if isinstance(port, Listener) and port.exposed and not self._transport.keyed:
                self._notify(
                    f"listening on {port.address} without a key, so anyone who can reach it can forge "
                    "packets; set transport.key_file on every node"
                )

    def _is_input(self, filter: str) -> Callable[[str], object]:
        """Our own topics are none, whatever the filter matches."""
        outputs = self._scenario.settings.output
        ours = [
            re.escape(each.to.name).replace(re.escape(STREAM), "[^/]+")
            for each in outputs
            if isinstance(each.to, Topic)
        ]
        ours += [f"{re.escape(each.discovery)}/sensor/farstate_.*" for each in outputs if each.discovery]
        ours += [f"{re.escape(self._transport.topic)}/(.*/)?(status/.*|(data|control)(_ack)?/[0-9]+)"]
        return re.compile(f"(?!(?:{'|'.join(ours)})$){topic_pattern(filter).pattern}", re.DOTALL).fullmatch

    def _open_input(self, place: Place | str, link: str, standard_input: int) -> None:
        asks = {REFERENCE: REFERENCE_POLL, DATA: DATA_ACK}.get(link, link.replace(READING, POLL))
        if isinstance(place, Stream):
            self.ports.append(StandardInput(standard_input, sends=asks, receives=link))
        elif isinstance(place, Topic):
            from runtime.transports.mqtt_ports import Subscription

            port = Subscription(self._mqtt, place.name, self._is_input(place.name), sends=asks, receives=link)
            if any(sensor.source == place and sensor.report == "change" for sensor in self._scenario.sensors):
                port.tell_of_outages()
            self.ports.append(port)
        elif isinstance(place, Program):
            self.ports.append(ProgramPort(sends=asks, receives=link))
        elif isinstance(place, Udp):
            self.ports.append(listener := Listener(place.address, sends=asks, receives=link))
            if listener.exposed:
                self._notify(
                    f"anyone who can reach {listener.address} can send it numbers; no key covers those"
                )
        elif isinstance(place, Serial | Function):
            self.ports.append(self._two_way_device(place, asks, link))

    def _open_uplinks(self) -> Topic | Udp:
        sensor, fleet = self._scenario.sensors[0], self._scenario.settings.fleet
        if not isinstance(source := sensor.source, Topic | Udp):
            raise InputError(
                f"{self._scenario.path}: sensor.payload needs the network server's messages as the source, "
                'as in source = "mqtt:v3/my-app@ttn/devices/+/up"'
            )
        self._open_input(source, DATA, 0)
        assert sensor.payload is not None
        topics = topic_pattern(source.name) if isinstance(source, Topic) else None
        envelope = Envelope(sensor.payload, sensor.where, fleet.stream if fleet else None, topics)
        self.ports[-1] = Uplinks(self.ports[-1], envelope, self._notify, one_device=self._role != FLEET)
        return source

    def _open_actuator(self, place: Place | None) -> None:
        if isinstance(place, Udp):
            self.ports.append(Sender(place.address, sends=ACTUATION, notify=self._notify))
        elif isinstance(place, Serial | Function):
            self.ports.append(self._two_way_device(place, ACTUATION, ACTUATION))

    def _two_way_device(self, place: Serial | Function, sends: str, receives: str) -> Port:
        if isinstance(place, Function):
            with located(self._scenario.path):
                return FunctionPort(place, self._notify, sends=sends, receives=receives)
        from runtime.devices.serial_line import SerialLine, SerialPort

        if (device := real_place(place)) not in self._lines:
            self._lines[device] = SerialLine(place, self._notify)
            self.services.append(self._lines[device])
        return SerialPort(self._lines[device], sends=sends, receives=receives, reads=sends != ACTUATION)
