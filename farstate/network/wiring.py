"""Which links each node has, and where their ends are."""

from farstate.scenario.scenario import Scenario
from runtime.core import (
    CHANNEL,
    CONTROL,
    DATA,
    ESTIMATOR,
    SENSOR,
    kind_of,
    reverse,
    sender_of,
    sensor_of,
)
from runtime.errors import InputError, located
from runtime.transports.address import Address


def is_forward(link: str) -> bool:
    """Data and control go to a known address; acknowledgements go back to where those came from."""
    return kind_of(link) in (DATA, CONTROL)


def links_sent_by(role: str, scenario: Scenario) -> list[str]:
    """A node has a port for each link that it sends on, and receives the reverse link there."""
    own = [link for link in scenario.lanes if role in (CHANNEL, sender_of(link))]
    return [link for link in own if role != SENSOR or sensor_of(link) in scenario.running]


def partner_of(role: str, link: str, relayed: bool) -> tuple[str, str]:
    """The node and the port at the other end from `role`'s port for `link`."""
    return sender_of(reverse(link)) if role == CHANNEL or not relayed else CHANNEL, reverse(link)


def configured_addresses(role: str, scenario: Scenario) -> dict[str, Address]:
    """For a node started by hand on UDP: where it sends data and control, and where it listens for them."""
    transport, addresses = scenario.settings.transport, {}
    require_relay(role, scenario)
    for link in links_sent_by(role, scenario):
        lane, sensor = link if is_forward(link) else reverse(link), sensor_of(link)
        if role == ESTIMATOR and sensor:  # all sensors send to its one port
            continue
        with located(scenario.path):
            if lane == CONTROL:
                receiver, relay = transport.actuator, transport.control_channel or transport.relay(1)
            else:
                receiver, relay = transport.estimator, transport.relay(sensor and sensor + 1)
        # The emulator sends on to the receiver, and listens where the sender is told to send.
        at_relay = (link == lane) != (role == CHANNEL)
        addresses[link] = relay if at_relay and relay else receiver
    return addresses


def topics(role: str, link: str, prefix: str, relayed: bool) -> tuple[str, str]:
    """Where `role` publishes `link`, and where it subscribes to the reverse."""

    def topic(name: str, to_relay: bool) -> str:
        return f"{prefix}/{'channel/' * to_relay}{kind_of(name)}/{sensor_of(name)}"

    return topic(link, relayed and role != CHANNEL), topic(reverse(link), role == CHANNEL)


def require_relay(role: str, scenario: Scenario) -> None:
    if role == CHANNEL and scenario.at_ip_level:
        raise InputError(f'{scenario.path}: channel.level = "ip" works only under `run` and `compare`')
    if role == CHANNEL and scenario.settings.transport.channel is None:
        raise InputError(
            f"{scenario.path}: transport.channel: missing; to send through the emulator, "
            'set channel = "127.0.0.1:7410", or channel = true on MQTT'
        )
