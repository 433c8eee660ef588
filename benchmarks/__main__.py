"""python -m benchmarks [GROUP ...]"""

import importlib
import sys

from farstate.__main__ import prepare_process

GROUPS = ("estimators", "sockets", "ticks", "virtual", "scaling", "endurance")


def main() -> None:
    prepare_process()
    from runtime import kernels

    chosen = sys.argv[1:] or GROUPS
    if not set(chosen) <= set(GROUPS):
        sys.exit(f"expected any of {', '.join(GROUPS)}")
    print(f"Python {sys.version.split()[0]}, {kernels.IN_USE} kernels\n")
    print("| Measure | farstate | Compared with | Ratio | Target | |\n|---|---|---|---|---|---|")
    for group in chosen:
        for result in importlib.import_module(f"benchmarks.{group}").measure():
            print(result.row(), flush=True)


main()
