"""One drawn scenario: what `design` says, against what a run shows."""

import logging
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import farstate
from benchmarks.predictions.drawing import draw

MARGIN, SIGMAS = 0.03, 3


@dataclass(frozen=True)
class Row:
    """Of one estimator's error, or of the cost of control. Each check is None where it does not apply."""

    label: str
    stable: bool | None
    predicted: bool
    prediction_holds: bool | None = None
    claim_holds: bool | None = None
    bound_holds: bool | None = None
    diverged: bool = False


def _agree(expected: float | None, measured: float | None, *errors: float | None) -> bool | None:
    if expected is None or measured is None:
        return None
    return abs(expected - measured) <= max(
        MARGIN * measured, SIGMAS * math.hypot(*(error or 0 for error in errors))
    )


def judge(seed: int, steps: int) -> list[Row]:
    logging.getLogger("farstate").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        scenario = draw(seed, Path(folder)) | {"steps": steps}
        design, fell = farstate.design(scenario), False
        try:
            summary = farstate.run(scenario, virtual=True).summary
        except farstate.RunError as error:
            summary, fell = error.result.summary, True
    rows = []
    for name, said in design["estimators"].items():
        seen, expected = summary["estimators"][name], said["predicted_mse"]
        label, mse, spread = f"seed {seed}, {name}", seen["mse"], seen["mse_error"]
        label += f": predicted {expected}, claimed {seen['claimed_mse']}, measured {mse} +- {spread}"
        if fell or said["stable"] is False:  # its figures are of no steady state
            lost = seen["status"] == "diverged" or (fell and design["stable"] is True)
            rows.append(Row(label, said["stable"], expected is not None, diverged=lost))
            continue
        bound = said["bound_mse"]
        rows.append(
            Row(
                label,
                said["stable"],
                expected is not None and not said["predicted_is_bound"],
                None
                if said["predicted_is_bound"]
                else _agree(expected, mse, spread, said["predicted_mse_error"]),
                _agree(seen["claimed_mse"], mse, spread),
                None if bound is None or mse is None else mse <= bound + SIGMAS * (spread or 0),
                seen["status"] == "diverged" or mse is None,
            )
        )
    if (loop := design["control"]) and (found := summary["control"]):
        cost, label = (
            loop["predicted_cost"],
            f"seed {seed}, cost: predicted {loop['predicted_cost']}, measured {found['cost']} +- "
            f"{found['cost_error']}",
        )
        holds = (
            None if fell else _agree(cost, found["cost"], found["cost_error"], loop["predicted_cost_error"])
        )
        rows.append(Row(label, loop["stable"], cost is not None, holds, diverged=fell))
    return rows
