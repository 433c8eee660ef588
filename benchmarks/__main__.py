"""python -m benchmarks [GROUP ...]"""

import importlib
import sys
from pathlib import Path

from farstate.startup import prepare_process

GROUPS = (
    "estimators",
    "sockets",
    "ticks",
    "processor",
    "virtual",
    "commands",
    "controllers",
    "scaling",
    "files",
    "fleet",
    "endurance",
)


def cpu_times() -> tuple[int, int]:
    user, nice, system, _, _, hard, soft, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return user + nice + system + hard + soft, stolen


def main() -> None:
    prepare_process()
    from runtime.estimation import kernels

    chosen = sys.argv[1:] or GROUPS
    if not set(chosen) <= set(GROUPS):
        sys.exit(f"expected any of {', '.join(GROUPS)}")
    print(f"Python {sys.version.split()[0]}, {kernels.IN_USE} kernels\n")
    print("| Measure | farstate | Compared with | Ratio | Target | |\n|---|---|---|---|---|---|")
    before = cpu_times()
    for group in chosen:
        for result in importlib.import_module(f"benchmarks.{group}").measure():
            print(result.row(), flush=True)
    used, stolen = (end - start for start, end in zip(before, cpu_times(), strict=True))
    print(f"\nA hypervisor withheld {stolen / (used + stolen):.0%} of the processor time that was asked for.")


main()
