"""A node that is started by hand: what it says as it starts, and as it ends."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator

from channel_emulator.events import EventSettings, Scripted
from channel_emulator.settings import LinkSettings
from farstate.cli import terminal
from farstate.cli.ending import conclude, exit_after
from farstate.cli.watching import watching
from farstate.following.watcher import Watcher
from farstate.launch.alone import DIRECTIONS, run_alone, run_proxy
from farstate.network.connections import where_is
from farstate.network.wiring import configured_addresses, is_forward
from farstate.reports.run_view import links_view
from farstate.scenario.document import read_document
from farstate.scenario.scenario import Scenario
from farstate.scoring.summary import Reports, link_counts
from runtime.clocks.host import HostClock
from runtime.clocks.steps import nanoseconds
from runtime.core import CHANNEL, DATA, DATA_ACK, SENSOR, Event, Notice, kind_of, reverse
from runtime.devices.places import Topic, Udp
from runtime.errors import InputError, located, suggest
from runtime.settings.section import Settings, one_or_many, validate
from runtime.transports.address import Address
from runtime.units import seconds


def run_sensor(
    loaded: Scenario,
    clock_offset: str,
    clock_drift: float,
    out: Path | None,
    metrics: str | None,
    as_json: bool,
) -> None:
    impaired = loaded.settings.channel.model_fields_set or any(
        s.channel.model_fields_set for s in loaded.sensors
    )
    if loaded.settings.transport.channel is None and impaired:
        terminal.warn("transport.channel is not set, so packets go straight to the estimator, unimpaired")
    if loaded.simulated and len(loaded.running) < len(loaded.sensors):
        terminal.warn(
            "each process simulates a plant of its own; leave out --name for the sensors to share one"
        )
    with located("--clock-offset"):
        offset = nanoseconds(seconds(clock_offset))
    clock = HostClock(
        loaded.recipe.speed, offset=offset, drift=clock_drift / 1e6 if math.isfinite(clock_drift) else 0.0
    )
    run_node(SENSOR, loaded, out, as_json, (False, None, metrics), clock=clock)


def run_node(
    role: str,
    scenario: Scenario,
    out: Path | None,
    as_json: bool,
    watch: tuple[bool, str | None, str | None] = (False, None, None),
    addresses: Mapping[str, Address] | None = None,
    clock: HostClock | None = None,
) -> None:
    watcher, transport = Watcher(scenario, out, terminal.warn, [role]), scenario.settings.transport
    if scenario.settings.expect and role != CHANNEL:
        terminal.warn("[[expect]] is checked only by `run` and `compare`, which see every node")
    addresses = addresses or configured_addresses(role, scenario)

    def announce() -> None:
        sensor = scenario.sensors[0]
        if sensor.payload and isinstance(sensor.source, Topic | Udp):
            terminal.say(f"{role}: listening for uplinks on {where_is(sensor.source)}. Ctrl-C stops it.")
        elif transport.kind == "mqtt" and transport.broker:
            terminal.say(f"{role}: on {transport.broker.address}, under {transport.topic}/. Ctrl-C stops it.")
        else:
            _announce(role, addresses)

    with watching(watcher, *watch):
        run_alone(role, watcher, addresses, clock or HostClock(scenario.recipe.speed), announce)
    conclude(watcher, f"the {role} node", as_json)


def run_any_udp(
    netem: str,
    netem_back: str | None,
    events: Path | None,
    seed: int,
    addresses: dict[str, Address],
    as_json: bool,
) -> None:
    links = {DATA: validate(LinkSettings, {"netem": netem})}
    links[DATA_ACK] = links[DATA] if netem_back is None else validate(LinkSettings, {"netem": netem_back})
    signals: list[int] = []
    report = run_proxy(
        links,
        _events_in(events) if events else [],
        seed,
        addresses,
        _warn_of,
        signals.append,
        lambda: _announce(CHANNEL, addresses),
    )
    counts = link_counts(Reports({CHANNEL: report}))
    directions = {direction: counts[link] for link, direction in DIRECTIONS.items()}
    if as_json:
        terminal.show_json({"links": directions})
    else:
        terminal.show(links_view(directions))
    exit_after(signals[0] if signals else None)


class _EventsFile(Settings):
    event: Annotated[list[EventSettings], BeforeValidator(one_or_many)]


def _events_in(path: Path) -> list[EventSettings]:
    document = read_document(path)
    with located(path):
        events = validate(_EventsFile, document, path.parent).event
        for name in {name for event in events for name in event.link or ()} - {
            *DIRECTIONS,
            *DIRECTIONS.values(),
        }:
            raise InputError(f"event: no link {name!r}; {suggest(name, DIRECTIONS.values())}")
    return events


def _warn_of(event: Event) -> None:
    if isinstance(event, Scripted):
        terminal.say(f"Event {event.number} {'began' if event.begins else 'ended'} at {event.time:g} s.")
    if isinstance(event, Notice):
        terminal.warn(event.text)


def _announce(role: str, addresses: Mapping[str, Address]) -> None:
    duties = [
        f"sending {kind_of(link)} to {address}"
        if is_forward(link)
        else f"listening for {kind_of(reverse(link))} on {address}"
        for link, address in addresses.items()
    ]
    terminal.say(f"{role}: {'; '.join(sorted(duties))}. Ctrl-C stops it.")
