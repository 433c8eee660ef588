"""Several sensors on one channel: each one's age and energy, phases and collisions."""

import pytest

import farstate

THREE = {
    "A": [[1, 0, 0], [0, 0.9, 0], [0, 0, 1.02]],
    "C": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "Q": [1, 1, 0.1],
    "R": 1,
    "outputs": ["a", "b", "c"],
}


def sensors(*triggers, **keys):
    return [
        {"name": name, "outputs": [name], "trigger": trigger, **keys}
        for name, trigger in zip("abc", triggers, strict=True)
    ]


def test_each_sensor_has_its_own_age_and_energy_and_the_row_their_mean():
    energy = {"packet": 2, "byte": 0.5, "idle": 0.1}
    scenario = {
        "steps": 100,
        "model": THREE | {"dt": 2},
        "sensor": sensors({}, {"every": 10}, {"every": 5}, energy=energy),
    }
    summary = farstate.run(scenario, virtual=True, predict=False).summary
    each = summary["sensors"]
    assert [(s["mean_age"], s["peak_age"], s["packets"]) for s in each.values()] == [
        (0, 0, 100),
        (9, 18, 10),
        (4, 8, 20),
    ]
    assert each["b"]["energy"] == 2 * 10 + 0.5 * summary["links"]["data/b"]["bytes"] + 0.1 * 200
    experiment = {"scenario": scenario, "runs": 1, "choose": {"minimise": "energy", "max": {"peak_age": 18}}}
    row = farstate.compare(experiment, predict=False, workers=1)["choice"]
    assert (row["age"], row["energy"]) == pytest.approx((13 / 3, sum(s["energy"] for s in each.values())))
    assert row["sensors"]["b"].items() <= each["b"].items()


def test_a_packet_that_an_estimator_discards_makes_nothing_younger():
    scenario = {
        "steps": 50,
        "model": THREE,
        "sensor": sensors({}, {}, {}),
        "channel": {"data": {"netem": "delay 2s"}},
        "estimator": [{"kind": "buffered"}, {"kind": "kalman"}],
    }
    rows = farstate.compare({"scenario": scenario, "runs": 1, "warm_up": 10}, predict=False, workers=1)
    assert [row["age"] for row in rows["results"]] == pytest.approx([2, 30.5])
