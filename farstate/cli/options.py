"""Arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class FileFormat(StrEnum):
    csv = "csv"
    jsonl = "jsonl"


Format = Annotated[FileFormat, Option(help="The form of estimates on standard output.")]
ScenarioFile = Annotated[
    Path, Argument(metavar="SCENARIO", help="The scenario file (TOML).", show_default=False)
]
Steps = Annotated[int | None, Option(min=1, metavar="N", help="Stop after this many steps.")]
Seed = Annotated[int | None, Option(min=0, metavar="N", help="Use this seed in place of the scenario's.")]
Speed = Annotated[
    float, Option(metavar="FACTOR", help="Run this many times as fast as real time, delays included.")
]
Virtual = Annotated[
    bool, Option("--virtual", help="Use one process and a virtual clock: no sockets, no waiting.")
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Write results to this folder, replacing earlier ones.")
]
Json = Annotated[bool, Option("--json", help="Give the result as JSON.")]
Transport = Annotated[
    str | None, Option(metavar="udp|mqtt", help="Use this transport in place of the scenario's.")
]
Ip = Annotated[bool, Option("--ip", help="Impair IP packets, between two network namespaces. Linux only.")]
Record = Annotated[
    Path | None, Option(metavar="FILE", help="Record to this MCAP file, or the next free number after it.")
]
Dashboard = Annotated[bool, Option("--dashboard", help="Serve a live page on loopback.")]
DashboardAddress = Annotated[str | None, Option(metavar="HOST:PORT", help="Serve the live page here.")]
Metrics = Annotated[str | None, Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")]
JUnit = Annotated[
    Path | None, Option(metavar="FILE", help="Write the result of each [[expect]] as JUnit XML.")
]
NoPredict = Annotated[bool, Option("--no-predict", help="Leave out predictions that have to be simulated.")]
Timestamps = Annotated[
    bool, Option("--timestamps", help="Add a column with each step's date and time, in UTC.")
]


def default_output(out: Path | None, format: FileFormat) -> dict[str, str] | None:
    """The [[output]] of a scenario that has none: standard output, unless there is --out."""
    return None if out else {"to": "-", "format": format.value}


Details = Annotated[bool, Option("--details", help="With expectations, show the other tables too.")]
