"""`sensor`, `channel` and `estimator`: one node each."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from rich.console import Console
from typer import Argument, Option

from channel_emulator.settings import LinkSettings
from farstate.assembly import CHANNEL, ESTIMATOR, SENSOR
from farstate.cli import options, terminal
from farstate.cli.ending import conclude, exit_after
from farstate.cli.summary_view import links_view
from farstate.launch.alone import run_alone, run_proxy
from farstate.launch.watcher import Watcher
from farstate.launch.wiring import configured_addresses
from farstate.scenario import Scenario, load_scenario
from farstate.summary import link_counts
from runtime.core import CONTROL, DATA, DATA_ACK, REVERSE, Event, Notice
from runtime.errors import InputError, located
from runtime.scenario.settings import validate
from runtime.transports.address import Address


def sensor(
    scenario: options.ScenarioFile,
    steps: options.Steps = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    as_json: options.Json = False,
) -> None:
    """Run the sensor node alone. It sends to the address in the scenario."""
    loaded = load_scenario(scenario, speed=speed, steps=steps, seed=seed)
    if loaded.settings.transport.channel is None and loaded.settings.channel.model_fields_set:
        terminal.warn("transport.channel is not set, so packets go straight to the estimator, unimpaired")
    _run_node(SENSOR, loaded, configured_addresses(SENSOR, loaded), None, as_json)


def estimator(
    scenario: options.ScenarioFile,
    steps: options.Steps = None,
    speed: options.Speed = 1.0,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run the estimator node alone. Estimates go to standard output as CSV, or to --out."""
    if as_json and out is None:
        raise InputError("--json needs --out, because without it the estimates go to standard output")
    loaded = load_scenario(scenario, speed=speed, steps=steps)
    console = terminal.log if out is None else terminal.results
    _run_node(ESTIMATOR, loaded, configured_addresses(ESTIMATOR, loaded), out, as_json, console)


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
        if speed != 1:
            raise InputError("--speed needs a scenario")
        _proxy(netem or "", netem_back, seed or 0, addresses, as_json)
    elif netem is not None or netem_back is not None:
        raise InputError("the scenario already sets the impairments; put netem in its [channel.data]")
    else:
        loaded = load_scenario(scenario, speed=speed, seed=seed)
        if addresses and loaded.control:
            raise InputError("with [control] the emulator needs two ports; give its addresses in [transport]")
        _run_node(CHANNEL, loaded, addresses or configured_addresses(CHANNEL, loaded), None, as_json)


def _run_node(
    role: str,
    scenario: Scenario,
    addresses: dict[str, Address],
    out: Path | None,
    as_json: bool,
    console: Console = terminal.results,
) -> None:
    watcher = Watcher(scenario, out, terminal.warn, sees_sensor=False)
    run_alone(role, watcher, addresses, lambda: _announce(role, addresses))
    conclude(watcher, f"the {role} node", as_json, console)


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
        f"sending {link} to {address}"
        if link in (DATA, CONTROL)
        else f"listening for {REVERSE[link]} on {address}"
        for link, address in addresses.items()
    ]
    terminal.say(f"{role}: {'; '.join(sorted(duties))}. Ctrl-C stops it.")
