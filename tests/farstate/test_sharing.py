"""Several sensors on one channel: each one's age and energy, phases and collisions."""

import csv
import math

import pytest

import farstate
from tests.rigs import processes
from tests.rigs.brokers import needs_mosquitto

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
    experiment["sweep"] = {"sensor[2].trigger.every": [2, 5, 10]}
    experiment["choose"] = {"minimise": "sensors.b.energy", "max": {"sensors.b.mean_age": 4}}
    assert [*farstate.compare(experiment, predict=False, workers=1)["choice"]["sweep"].values()] == [5]
    with pytest.raises(farstate.InputError, match="no sensor 'd'"):
        farstate.compare(experiment | {"choose": {"minimise": "sensors.d.bytes"}})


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
    assert found["link"]["queue_full"] == {}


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


def scheduled(kind, **changes):
    link = {"data": {"shared": True, "slots": 1}}
    smart = sensors({}, {}, {}, send="estimate")
    return {
        "steps": 400,
        "model": THREE,
        "sensor": smart,
        "channel": link,
        "schedule": {"kind": kind},
    } | changes


def traces(run):
    return next(iter(run.estimates.values())).P.trace(0, 1, 2)


@pytest.mark.parametrize(
    ("kind", "error"), [("round-robin", 3.441416), ("max-age", 3.441416), ("max-error", 3.4244)]
)
def test_schedules_reach_the_reference_values_with_no_collision(kind, error):
    run = farstate.run(scheduled(kind), virtual=True, predict=False)
    assert traces(run)[100:].mean() == pytest.approx(error, abs=1e-6 if error > 3.44 else 2e-3)
    assert run.summary["links"]["data"]["delivered"] == 400
    assert not run.summary["estimators"]["smart"]["stale_steps"]
    if kind == "round-robin":
        assert [each["mean_age"] for each in run.summary["sensors"].values()] == pytest.approx(
            [1] * 3, abs=0.01
        )
    elif kind == "max-error":
        found = farstate.design(scheduled(kind))["estimators"]["smart"]
        assert found["predicted_mse"] == pytest.approx(error, abs=2e-3)


def test_design_and_a_run_agree_on_the_reference_value_for_collisions():
    scenario = scheduled(
        "", steps=600, sensor=sensors(*[{"kind": "poisson", "rate": math.log(1.5)}] * 3, send="estimate")
    )
    del scenario["schedule"]
    row = farstate.compare({"scenario": scenario, "runs": 12, "warm_up": 50}, workers=1)["results"][0]
    assert row["predicted_mse"] == pytest.approx(10.51868, abs=3 * row["predicted_mse_error"])
    assert row["mse_low"] < 10.51868 < row["mse_high"] and row["age"] == pytest.approx(5.75, rel=0.08)


@pytest.mark.parametrize("kind", ["round-robin", "max-age", "max-error"])
def test_over_a_round_trip_of_many_steps_no_slot_is_wasted_or_given_twice(kind):
    links = {"data": {"shared": True, "slots": 1, "netem": "delay 3s"}, "data_ack": {"netem": "delay 2s 1s"}}
    summary = farstate.run(scheduled(kind, channel=links), virtual=True, predict=False).summary
    assert summary["links"]["data"]["delivered"] > 385
    assert kind == "max-error" or max(each["mean_age"] for each in summary["sensors"].values()) < 4.2


def test_a_grant_that_is_lost_or_late_leaves_its_slot_empty():
    def run(netem, **keys):
        scenario = scheduled("round-robin")
        scenario["channel"]["data_ack"] = {"netem": netem}
        scenario["schedule"] |= keys
        return farstate.run(scenario, virtual=True, predict=False).summary

    lossy, late = run("loss 30%")["links"], run("delay 2s", lead=1)
    assert lossy["data"]["delivered"] == lossy["data"]["sent"] == pytest.approx(280, abs=25)
    assert late["links"]["data"]["sent"] < 10 and "raise [schedule] lead" in late["warnings"][0]


def test_a_rule_of_your_own_is_obeyed_and_a_sensor_that_it_leaves_out_stays_quiet():
    farstate.register_schedule("two", lambda model: lambda seen: "a" if seen.step % 4 else 1)
    summary = farstate.run(scheduled("two", steps=600), virtual=True, predict=False).summary
    assert [each["packets"] for each in summary["sensors"].values()] == [449, 150, 1]
    farstate.register_schedule("greedy", lambda model: lambda seen: seen.sensors)
    with pytest.raises(farstate.RunError, match="at most 1 of the sensors"):
        farstate.run(scheduled("greedy"), virtual=True, predict=False)


@pytest.mark.parametrize(
    "transport", ["udp", pytest.param("mqtt", marks=[needs_mosquitto, pytest.mark.programs])]
)
def test_a_schedule_works_over_real_sockets_and_its_recording_replays(transport, tmp_path):
    scenario = scheduled(
        "max-error", steps=30, model=THREE | {"dt": 0.05}, recording={"to": str(tmp_path / "r.mcap")}
    )
    scenario["schedule"]["lead"] = 6
    summary = (run := farstate.run(scenario, transport=transport, predict=False)).summary
    assert summary["links"]["data_ack"]["used"] and summary["estimators"]["smart"]["used"] > 3
    rows = csv.DictReader(processes.farstate("replay", tmp_path / "r.mcap").stdout.splitlines())
    assert [float(row["x0"]) for row in rows] == pytest.approx(run.estimates["smart"].x[:, 0])


def test_design_gives_each_sensors_rate_and_power():
    triggers = {"every": 4}, {"kind": "poisson", "rate": 1}, {"kind": "threshold", "level": 0.5}
    smart = sensors(*triggers, send="estimate", energy={"packet": 2, "idle": 1})
    scenario = {
        "steps": 3000,
        "model": THREE | {"A": [[1, 0, 0], [0, 0.9, 0], [0, 0, 0.99]]},
        "sensor": smart,
    }
    summary, found = (
        farstate.run(scenario, virtual=True, predict=False).summary,
        farstate.design(scenario)["sensors"],
    )
    assert (found["a"]["power"], found["b"]["packets_per_second"]) == pytest.approx((1.5, 1 - math.exp(-1)))
    rate, error, *_ = found["c"].values()
    assert rate == pytest.approx(summary["sensors"]["c"]["packets"] / 3000, abs=3 * error)
