"""Fixed gains that follow the recent losses of a bursty link."""

import numpy as np
import pytest

import farstate

MODEL = {"A": [[1, 0.1], [0, 1]], "C": [1, 0], "Q": [[1 / 3000, 1 / 200], [1 / 200, 0.1]], "R": 0.01}
BURSTS = {"data": {"netem": "loss gemodel 5% 15%"}}


def test_eight_gains_come_near_the_full_filter_and_their_error_is_as_predicted():
    estimators = [{"kind": "stationary", "memory": 3}, {"kind": "static-gain"}]
    found = farstate.design({"model": MODEL, "channel": BURSTS, "estimator": estimators})["estimators"]
    eight, rng = found["stationary"], np.random.default_rng(0)
    assert (
        eight["method"] == "formula" and found["static-gain"]["predicted_mse"] > 2.5 * eight["predicted_mse"]
    )
    # Many links at once, each with the covariance of these gains and that of the Kalman filter.
    (A, Q), gains, links = (np.array(MODEL[key]) for key in "AQ"), np.array(eight["gains_by_history"]), 4000
    P, history, traces = np.zeros((2, links, 2, 2)), np.zeros(links, int), []
    for _ in range(300):
        P, lost = A @ P @ A.T + Q, rng.random(links) < np.where(history % 2, 0.85, 0.05)
        K = np.array([gains[history], P[1, :, :, :1] / (P[1, :, :1, :1] + 0.01)]) * ~lost[:, None, None]
        rest, history = np.eye(2) - K * [1, 0], (2 * history + lost) % 8
        P = rest @ P @ rest.swapaxes(2, 3) + 0.01 * K @ K.swapaxes(2, 3)
        traces.append(P.trace(0, 2, 3).mean(axis=1))
    switched, full = np.mean(traces[60:], axis=0)
    assert switched == pytest.approx(eight["predicted_mse"], rel=0.02) and full < switched < 1.04 * full


@pytest.mark.parametrize(("kind", "delay"), [("stationary", 0), ("static-gain", 2)])
def test_each_reading_gets_the_gain_of_its_history(kind, delay):
    link = {"data": {"netem": f"loss gemodel 20% 40% delay {delay}s"}}
    scenario = {"steps": 60, "model": MODEL, "channel": link, "estimator": {"kind": kind, "memory": 2}}
    gains = np.array(farstate.design(scenario, precision=0.25)["estimators"][kind]["gains_by_history"])
    run = farstate.run(scenario | {"estimator": [scenario["estimator"], {}]}, virtual=True, predict=False)
    A, x, history, full = np.array(MODEL["A"]), np.zeros(2), 0, run.estimates["buffered"].x
    lost = np.isclose(full, np.vstack([x, full[:-1] @ A.T]), 1e-12, 0).all(axis=1)[
        delay:
    ]  # it only predicted
    for step, y in enumerate(run.readings[: 60 - delay, 0]):
        x = x if lost[step] else x + gains[history, :, 0] * (y - x[0])
        assert run.estimates[kind].x[step + delay] == pytest.approx(np.linalg.matrix_power(A, delay) @ x)
        x, history = A @ x, (2 * history + lost[step]) % 4
