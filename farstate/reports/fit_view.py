"""The result of `farstate fit`. All but the table to paste is a comment, so the whole of it is TOML."""

import textwrap
from collections.abc import Iterator

from channel_emulator.fitting.results import LinkFit
from farstate.reports.wording import counted, printable


def fit_view(title: str, report: LinkFit) -> str:
    remarks = [f"Poor fit: {misfit}." for misfit in report["misfits"]] + [
        f"Note: {n}." for n in report["notes"]
    ]
    facts = "".join(map(_comment, [*_facts(title, report), *remarks]))
    advice = "Safer still, replay" if report["misfits"] else "Or replay"
    replay = _comment(f"{advice} the measured packets, with this in place of those keys:")
    return f"{facts}\n{report['toml']}\n{replay}" + _comment(report["replay_toml"].split("\n")[1], 10**6)


def _comment(text: str, width: int = 100) -> str:
    return textwrap.fill(printable(text), width, initial_indent="# ", subsequent_indent="#   ") + "\n"


def _facts(title: str, report: LinkFit) -> Iterator[str]:
    repeats = f", {counted(report['duplicates'], 'duplicate')}" * bool(report["duplicates"])
    yield f"{title}: {report['sent']:,} sent, {report['lost']:,} lost ({report['loss']:.2%}){repeats}."
    if report["lost"]:
        kind = "" if report["bursty"] or report["loss"] == 1 else " Independent loss would explain them too."
        yield (
            f"Bursts: {report['bursts']:,}, of mean length {report['mean_burst']:.3g} "
            f"and at most {report['longest_burst']:,}.{kind}"
        )
        chances = [
            f"{key} {chance:.3g} ({span[0]:.3g} to {span[1]:.3g})"
            for key, chance, span in (
                ("fail", report["fail"], report["fail_interval"]),
                ("recover", report["recover"], report["recover_interval"]),
            )
            if span
        ]
        yield from [f"Markov chain, with 95% intervals: {', '.join(chances)}."] * bool(chances)
    if delays := report["delay_ms"]:
        quantiles = ", ".join(f"{key} {delays[key]:,.5g}" for key in ("min", "p50", "p90", "p99", "max"))
        yield f"Delay in ms: {quantiles}; autocorrelation {report['delay_autocorrelation']:.2f}."
