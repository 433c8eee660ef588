"""`sensor`, `channel` and `estimator`: one node each."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate.cli import options
from runtime.core import CHANNEL, DATA, DATA_ACK, ESTIMATOR
from runtime.errors import InputError, located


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
    stream: Annotated[
        str | None, Option(metavar="NAME", help="The name by which a fleet is to know this node.")
    ] = None,
) -> None:
    """Run the sensor node alone. It sends to the address in the scenario."""
    from farstate.cli.by_hand import run_sensor
    from farstate.scenario.scenario import load_scenario

    loaded = load_scenario(
        scenario, speed=speed, steps=steps, seed=seed, transport=transport, only_sensor=name, stream=stream
    )
    run_sensor(loaded, clock_offset, clock_drift, out, metrics, as_json)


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
    timestamps: options.Timestamps = False,
) -> None:
    """Run the estimator node alone. With no --out and no [[output]], estimates go to standard output."""
    from farstate.cli.by_hand import run_node
    from farstate.cli.ending import check_standard_output
    from farstate.scenario.scenario import load_scenario

    default = options.default_output(out, format)
    loaded = load_scenario(
        scenario,
        speed=speed,
        steps=steps,
        transport=transport,
        record=record,
        default_output=default,
        timestamps=timestamps,
    )
    check_standard_output(loaded, as_json)
    run_node(ESTIMATOR, loaded, out, as_json, (dashboard, dashboard_address, metrics))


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
    events: Annotated[
        Path | None,
        Option(metavar="FILE", help="For a proxy: a file of [[event]] tables, timed from the first packet."),
    ] = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    transport: options.Transport = None,
    as_json: options.Json = False,
) -> None:
    """Run the channel emulator alone. It serves a scenario, or is a two-way proxy for any UDP program."""
    from farstate.cli.by_hand import run_any_udp, run_node
    from farstate.scenario.scenario import load_scenario
    from runtime.transports.address import Address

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
        run_any_udp(netem or "", netem_back, events, seed or 0, addresses, as_json)
    elif netem is not None or netem_back is not None or events:
        raise InputError(
            "the scenario already sets the impairments; put netem in its [channel.data], and events in it"
        )
    else:
        loaded = load_scenario(scenario, speed=speed, seed=seed, transport=transport)
        if addresses and (len(loaded.lanes) > len(addresses) or loaded.settings.transport.kind != "udp"):
            raise InputError(
                "--listen and --forward serve one sensor on UDP, with no [control]; use [transport]"
            )
        run_node(CHANNEL, loaded, None, as_json, addresses=addresses)
