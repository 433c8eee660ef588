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


def shared(triggers, steps=300, **link):
    scenario = {"steps": steps, "model": THREE, "sensor": sensors(*triggers)}
    return farstate.run(
        scenario | {"channel": {"data": {"shared": True} | link}}, virtual=True, predict=False
    )


def test_phases_keep_packets_apart_and_those_that_meet_are_all_lost():
    links = shared([{"every": 3, "phase": phase} for phase in range(3)], slots=1).summary["links"]
    assert (links["data"]["sent"], links["data"]["delivered"]) == (300, 300)
    triggers = [{"every": 2, "phase": 0}, {"every": 3, "phase": 0}, {"every": 6, "phase": 1}]
    links = shared(triggers, slots=1).summary["links"]
    counts = [
        [links[f"data/{name}"].get(key, 0) for key in ("delivered", "dropped", "collided")] for name in "abc"
    ]
    assert counts == [[100, 50, 50], [50, 50, 50], [50, 0, 0]]


def test_design_names_the_sensors_whose_packets_always_collide():
    link = {"data": {"shared": True, "slots": 2}}
    found = farstate.design({"model": THREE, "sensor": sensors({}, {}, {}), "channel": link})
    assert found["stable"] is False and "collides" in found["estimators"]["buffered"]["advice"]


def test_a_full_queue_favours_no_sensor():
    links = shared([{}] * 3, steps=600, netem="delay 300ms", limit=1).summary["links"]
    assert links["data"]["delivered"] == 600
    assert [links[f"data/{name}"]["delivered"] for name in "abc"] == pytest.approx([200] * 3, abs=40)


def test_a_trigger_that_asks_sees_its_step_its_covariance_and_the_acknowledgements():
    looks = []

    def rule(silence, d, seen):
        looks.append(seen)
        return seen.remote_P[0, 0] > 4

    farstate.register_trigger("by-variance", lambda model: rule)
    sensor = {"name": "s", "ack": True, "send": "estimate", "trigger": {"kind": "by-variance"}}
    scenario = {"steps": 10, "model": {"A": 1, "C": 1, "Q": 1, "R": 1}, "sensor": sensor}
    farstate.run(scenario, virtual=True, predict=False)
    assert [(each.step, each.acknowledged) for each in looks[2:6]] == [(3, 0), (4, 0), (5, 4), (6, 4)]
    assert (looks[-1].sensor, looks[-1].P.item()) == ("s", pytest.approx(0.618034))
