"""python -m benchmarks.invariants [SCENARIOS [FIRST_SEED]]"""

import sys
from concurrent.futures import ProcessPoolExecutor

from farstate.startup import prepare_process


def main(scenarios: str = "200", first: str = "1") -> None:
    prepare_process()
    from benchmarks.invariants.judging import violations

    with ProcessPoolExecutor() as pool:
        found = [*pool.map(violations, range(int(first), int(first) + int(scenarios)))]
    print(f"Every invariant holds for {found.count([])} of {len(found)} scenarios.")
    sys.exit("\n".join(line for lines in found for line in lines) or 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
