"""Estimates on standard output, from work that has no clock to keep."""

import contextlib
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from estimator_node.bank import Published, PublishedBlock
from estimator_node.noise_check import naming
from estimator_node.report import PacketCounts
from estimator_node.sinks.files import FileSink
from farstate.cli import options, terminal
from farstate.cli.ending import exit_after
from farstate.cli.progress import bar
from farstate.reports.wording import figure, ratio, reasons
from farstate.scenario.scenario import Scenario
from runtime.clocks.steps import EpochGrid
from runtime.core import Event, Notice
from runtime.devices.position import Origin
from runtime.drivers.signals import on_stop_signal
from runtime.errors import RunError


def print_estimates(
    scenario: Scenario,
    events: Iterator[Event],
    format: options.FileFormat,
    *,
    steps: int | None = None,
    source: Path | None = None,
    stamp: Callable[[int], int] | None = None,
    target: Path | None = None,
    streams: bool = False,
    origins: Mapping[str | None, Origin | None],
) -> bool:
    """False if the reader left, as `head` does. `source` is the log or recording that they are of."""
    sink = FileSink(
        scenario.model,
        target or sys.stdout.fileno(),
        format.value,
        patient=True,
        stamp=EpochGrid(scenario.model.dt).time_of if streams else stamp,
        streams=streams,
        origins=origins.get if scenario.tracker else None,
    )
    signals, done = list[int](), 0
    shows_progress = steps and (target or not terminal.results.is_terminal)
    try:
        with (
            on_stop_signal(signals.append),
            bar("steps", steps) if steps and shows_progress else contextlib.nullcontext() as show,
        ):
            for event in events:
                if isinstance(event, Notice):
                    arguments = [str(source)] + ["--scenario", str(scenario.path)] * (source != scenario.path)
                    terminal.warn(naming(event.text, shlex.join(arguments)) if source else event.text)
                elif isinstance(event, Published):
                    sink.publish(event)
                    done += 1
                elif isinstance(event, PublishedBlock):
                    sink.publish_block(event)
                    done += len(next(iter(event.blocks.values())).x)
                if show and not done % 1000:
                    show(done)
                if signals or sink.broken:
                    break
    finally:
        sink.close()
    if sink.reader_left:
        return False
    if problem := sink.problem():
        raise RunError(problem)
    exit_after(signals[0] if signals else None)
    return True


def say_fates(estimators: Mapping[str, PacketCounts], stream: str | None = None) -> None:
    for name, entry in estimators.items():
        packets = reasons({"used": entry["used"]} | entry["rejected"]) or "nothing used"
        error = f"; RMS error {figure(rms)}" if isinstance(rms := entry.get("rms"), float) else ""
        terminal.say(f"{f'{stream}, ' * bool(stream)}{name}: {packets}; NIS {ratio(entry['nis'])}{error}.")
