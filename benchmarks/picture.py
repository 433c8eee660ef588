"""python -m benchmarks.picture DATA: draws the README's figure, from the logs that docs/testing.md lists."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import farstate
from farstate.reports.drawing import COLOURS

_PICTURE = Path(__file__).parents[1] / "docs/images/late-packets.png"


def main(data: str) -> None:
    sensor = {
        "source": f"{data}/sensors/uwb.csv",
        "time": "timestamp",
        "truth": f"{data}/sensors/uwb_truth.csv",
    }
    scenario = {
        "model": {"preset": "constant-velocity"},
        "sensor": sensor,
        "channel": {"data": {"trace": f"{data}/links/5g_vehicle.txt"}},
        "estimator": [{"kind": "kalman"}, {"kind": "buffered", "max_delay": 20}],
    }
    run, figure = (
        farstate.run(scenario, virtual=True, predict=False),
        Figure((6.6, 2.2), layout="constrained"),
    )
    assert run.truth is not None
    axes = figure.subplots()
    for (name, track), colour in zip(run.estimates.items(), COLOURS[1::-1], strict=True):
        error, rms = np.hypot(*(track.x - run.truth)[:, :2].T), run.summary["estimators"][name]["rms"]
        axes.plot(track.time, error, color=colour, linewidth=0.9, label=f"{name}: {rms:.1f} m RMS")
    axes.set(xlabel="Time, s", ylabel="Position error, m", xlim=(0, track.time[-1]), ylim=(0, None))
    axes.legend()
    figure.savefig(_PICTURE, dpi=130)


main(*sys.argv[1:])
