"""python -m benchmarks.predictions [SCENARIOS [FIRST_SEED [STEPS]]]"""

import itertools
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from farstate.startup import prepare_process


def main(scenarios: str = "100", first: str = "1", steps: str = "20000") -> None:
    prepare_process()
    from benchmarks.predictions.judging import judge

    with ProcessPoolExecutor() as pool:
        seeds = range(int(first), int(first) + int(scenarios))
        rows = [row for each in pool.map(judge, seeds, itertools.repeat(int(steps))) for row in each]
    stable, verdicts = [row for row in rows if row.stable], Counter(row.stable for row in rows)
    print(
        f"{len(rows)} rows: {verdicts[True]} stable, {verdicts[None]} undecided, {verdicts[False]} unstable\n"
    )
    print("| Check | Holds for | Needed |\n|---|---|---|")
    missed = []
    for check, results, needed in (
        ("A stable row has a prediction", [(row, row.predicted) for row in stable], 0.95),
        ("The prediction agrees with the run", [(row, row.prediction_holds) for row in rows], 0.95),
        ("The claimed error agrees with the run", [(row, row.claim_holds) for row in rows], 0.95),
        ("The bound is not exceeded", [(row, row.bound_holds) for row in rows], 1),
        ("What was called stable does not diverge", [(row, not row.diverged) for row in stable], 1),
    ):
        judged = [holds for _, holds in results if holds is not None]
        print(f"| {check} | {sum(judged)} of {len(judged)} | {needed:.0%} |")
        missed += [check] * (sum(judged) < needed * len(judged))
        for row in (row for row, holds in results if holds is False):
            print(f"not so: {check.lower()}: {row.label}", file=sys.stderr)
    sys.exit("\n".join(f"missed: {check}" for check in missed) or 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
