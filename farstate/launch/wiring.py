"""Which sockets each node has."""

from farstate.assembly import CHANNEL, ESTIMATOR, SENSOR, lanes
from farstate.scenario import Scenario
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK, REVERSE
from runtime.errors import InputError
from runtime.transports.address import Address
from runtime.transports.port import Port
from runtime.transports.udp import Caller, Listener

SENDER = {DATA: SENSOR, CONTROL_ACK: SENSOR, DATA_ACK: ESTIMATOR, CONTROL: ESTIMATOR}


def links_sent_by(role: str, scenario: Scenario) -> list[str]:
    """A node has a port for each link that it sends on, and receives the reverse link there."""
    return [link for link in lanes(scenario) if role in (CHANNEL, SENDER[link])]


def partner_of(role: str, link: str) -> tuple[str, str]:
    """The node and the port at the other end from `role`'s port for `link`, with the emulator between."""
    return SENDER[REVERSE[link]] if role == CHANNEL else CHANNEL, REVERSE[link]


def configured_addresses(role: str, scenario: Scenario) -> dict[str, Address]:
    """For a node started by hand: where it sends data and control, and where it listens for them."""
    transport = scenario.settings.transport
    receivers = {DATA: transport.estimator, CONTROL: transport.actuator}
    relays = {DATA: transport.channel, CONTROL: transport.control_relay}
    addresses = {}
    for link in links_sent_by(role, scenario):
        lane = link if link in receivers else REVERSE[link]
        # The emulator sends on to the receiver, and listens where the sender is told to send.
        at_relay = (link == lane) != (role == CHANNEL)
        address = relays[lane] if at_relay else receivers[lane]
        if address is None and role == CHANNEL:
            raise InputError(
                f"{scenario.path}: transport.channel: missing; the emulator needs an address to listen on, "
                'such as channel = "127.0.0.1:7410"'
            )
        addresses[link] = address or receivers[lane]
    return addresses


def open_ports(addresses: dict[str, Address]) -> list[Port]:
    """Data and control go to a known address; acknowledgements go back to where those came from."""
    return [
        (Caller if link in (DATA, CONTROL) else Listener)(address, sends=link, receives=REVERSE[link])
        for link, address in addresses.items()
    ]
