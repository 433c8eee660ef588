"""`sensor`, `channel` and `estimator`: one node each."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from channel_emulator.settings import LinkSettings
from farstate.assembly import CHANNEL, ESTIMATOR, SENSOR, lanes
from farstate.cli import options, terminal
from farstate.cli.ending import check_standard_output, conclude, exit_after
from farstate.cli.summary_view import links_view
from farstate.cli.watching import watching
from farstate.launch.alone import run_alone, run_proxy
from farstate.launch.watcher import Watcher
from farstate.launch.wiring import configured_addresses, is_forward
from farstate.scenario import Scenario, load_scenario
from farstate.summary import link_counts
from runtime.clocks.host import HostClock
from runtime.clocks.steps import nanoseconds
from runtime.core import DATA, DATA_ACK, Event, Notice, kind_of, reverse
from runtime.errors import InputError, located
from runtime.scenario.settings import validate
from runtime.scenario.units import seconds
from runtime.transports.address import Address


def sensor(
    scenario: options.ScenarioFile,
    name: Annotated[
        str | None, Option(metavar="SENSOR", help="Run only this one of several sensors.")
    ] = None,
    steps: options.Steps = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    transport: options.Transport = None,
    clock_offset: Annotated[
        str, Option(metavar="DURATION", help='Act as a host whose clock is this far ahead, as in "3h".')
    ] = "0s",
    clock_drift: Annotated[
        float, Option(min=-500, max=500, metavar="PPM", help="Act as a host whose clock is this much fast.")
    ] = 0.0,
    out: options.Out = None,
    metrics: options.Metrics = None,
    as_json: options.Json = False,
) -> None:
    """Run the sensor node alone. It sends to the address in the scenario."""
    loaded = load_scenario(
        scenario, speed=speed, steps=steps, seed=seed, transport=transport, only_sensor=name
    )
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
    clock = HostClock(speed, offset=offset, drift=clock_drift / 1e6 if math.isfinite(clock_drift) else 0.0)
    _run_node(SENSOR, loaded, out, as_json, (False, None, metrics), clock=clock)


def estimator(
    scenario: options.ScenarioFile,
    steps: options.Steps = None,
    speed: options.Speed = 1.0,
    transport: options.Transport = None,
    format: options.Format = options.FileFormat.csv,
    out: options.Out = None,
    record: options.Record = None,
    dashboard: options.Dashboard = False,
    dashboard_address: options.DashboardAddress = None,
    metrics: options.Metrics = None,
    as_json: options.Json = False,
) -> None:
    """Run the estimator node alone. With no --out and no [[output]], estimates go to standard output."""
    default = None if out else {"to": "-", "format": format.value}
    loaded = load_scenario(
        scenario, speed=speed, steps=steps, transport=transport, record=record, default_output=default
    )
    check_standard_output(loaded, as_json)
    _run_node(ESTIMATOR, loaded, out, as_json, (dashboard, dashboard_address, metrics))


def channel(
    scenario: Annotated[
        Path | None, Argument(metavar="SCENARIO", help="Take links and addresses from this scenario.")
    ] = None,
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="Where clients send.")] = None,
    forward: Annotated[str | None, Option(metavar="HOST:PORT", help="Where their packets go.")] = None,
    netem: Annotated[
        str | None,
        Option(metavar="OPTIONS", help='Impairments for each direction, as in "loss 10% delay 40ms".'),
    ] = None,
    netem_back: Annotated[
        str | None, Option(metavar="OPTIONS", help='Other impairments for the replies; "" for none.')
    ] = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    transport: options.Transport = None,
    as_json: options.Json = False,
) -> None:
    """Run the channel emulator alone. It serves a scenario, or is a two-way proxy for any UDP program."""
    addresses = {}
    if listen is not None and forward is not None:
        with located("--listen"):
            addresses[DATA_ACK] = Address.parse(listen)
        with located("--forward"):
            addresses[DATA] = Address.parse(forward)
    elif scenario is None or listen is not None or forward is not None:
        raise InputError("expected a scenario, or both --listen and --forward")

    if scenario is None:
        if speed != 1 or transport is not None:
            raise InputError("--speed and --transport need a scenario")
        _proxy(netem or "", netem_back, seed or 0, addresses, as_json)
    elif netem is not None or netem_back is not None:
        raise InputError("the scenario already sets the impairments; put netem in its [channel.data]")
    else:
        loaded = load_scenario(scenario, speed=speed, seed=seed, transport=transport)
        if addresses and (len(lanes(loaded)) > len(addresses) or loaded.settings.transport.kind != "udp"):
            raise InputError(
                "--listen and --forward serve one sensor on UDP, with no [control]; use [transport]"
            )
        _run_node(CHANNEL, loaded, None, as_json, addresses=addresses)


def _run_node(
    role: str,
    scenario: Scenario,
    out: Path | None,
    as_json: bool,
    watch: tuple[bool, str | None, str | None] = (False, None, None),
    addresses: Mapping[str, Address] | None = None,
    clock: HostClock | None = None,
) -> None:
    watcher, transport = Watcher(scenario, out, terminal.warn, [role]), scenario.settings.transport
    addresses = addresses or configured_addresses(role, scenario)

    def announce() -> None:
        if transport.kind == "mqtt" and transport.broker:
            terminal.say(f"{role}: on {transport.broker.address}, under {transport.topic}/. Ctrl-C stops it.")
        else:
            _announce(role, addresses)

    with watching(watcher, *watch):
        run_alone(role, watcher, addresses, clock or HostClock(scenario.recipe.speed), announce)
    conclude(watcher, f"the {role} node", as_json)


def _proxy(
    netem: str, netem_back: str | None, seed: int, addresses: dict[str, Address], as_json: bool
) -> None:
    links = {DATA: validate(LinkSettings, {"netem": netem})}
    links[DATA_ACK] = links[DATA] if netem_back is None else validate(LinkSettings, {"netem": netem_back})
    signals: list[int] = []
    report = run_proxy(
        links, seed, addresses, _warn_of, signals.append, lambda: _announce(CHANNEL, addresses)
    )
    counts = link_counts({CHANNEL: report})
    directions = {"forward": counts[DATA], "back": counts[DATA_ACK]}
    if as_json:
        terminal.show_json({"links": directions})
    else:
        terminal.show(links_view(directions))
    exit_after(signals[0] if signals else None)


def _warn_of(event: Event) -> None:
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
