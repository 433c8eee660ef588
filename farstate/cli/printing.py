"""Estimates on standard output, from work that has no clock to keep."""

import sys
from collections.abc import Iterator, Mapping

from estimator_node.bank import Published
from estimator_node.report import PacketCounts
from estimator_node.sinks.files import FileSink
from farstate.cli import options, terminal
from farstate.cli.ending import exit_after
from farstate.launch.signals import on_stop_signal
from farstate.reports.wording import figure, ratio, reasons
from farstate.scenario.scenario import Scenario
from runtime.core import Event, Notice
from runtime.errors import RunError


def print_estimates(scenario: Scenario, events: Iterator[Event], format: options.FileFormat) -> bool:
    """False if the reader left, as `head` does."""
    sink = FileSink(scenario.model, sys.stdout.fileno(), format.value, patient=True)
    signals: list[int] = []
    try:
        with on_stop_signal(signals.append):
            for event in events:
                if isinstance(event, Notice):
                    terminal.warn(event.text)
                elif isinstance(event, Published):
                    sink.publish(event)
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


def say_fates(estimators: Mapping[str, PacketCounts]) -> None:
    for name, entry in estimators.items():
        packets = reasons({"used": entry["used"]} | entry["rejected"]) or "nothing used"
        error = f"; RMS error {figure(rms)}" if isinstance(rms := entry.get("rms"), float) else ""
        terminal.say(f"{name}: {packets}; NIS {ratio(entry['nis'])}{error}.")
