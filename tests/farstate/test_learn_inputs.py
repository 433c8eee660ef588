"""A model of what the inputs do, and logs that cannot show one."""

from pathlib import Path

import numpy as np
import pytest

import farstate
from benchmarks.gains import drawn_plant, lagged, outcome, steps_of
from tests.rigs import processes
from tests.rigs.virtual import scenario

LOGS = Path(__file__).parents[1] / "logs/learn"


@pytest.fixture
def log(write):
    def log(name="log.csv", **columns):
        rows = np.column_stack([*columns.values()]).tolist()
        return write(
            name, ",".join(columns) + "\n" + "".join(",".join(map(repr, row)) + "\n" for row in rows)
        )

    return log


def interval(found, name):
    return next((each["low"], each["high"]) for each in found["intervals"] if each["name"] == name)


@pytest.mark.parametrize("seed", range(4))
def test_a_slice_of_the_drawn_plants(seed):
    assert outcome(seed) == "covered"


def test_a_drifting_ambient_is_not_blamed_on_the_input():
    found = farstate.learn(LOGS / "ambient.csv", inputs=["u"])
    low, high = interval(found, "gain from u to y")
    assert (
        found["usable"]
        and 1.8 < low < 2 < high < 2.4
        and scenario(found["toml"]).model.states == ("y", "y_load")
    )


def test_two_heaters_rest_at_the_ambient_and_have_their_own_columns(write):
    found = farstate.learn(LOGS / "two-heaters.csv", inputs=["u1", "u2"])
    assert found["resting"] == pytest.approx([20, 20], abs=1) and np.min(found["gains"]) >= 0
    rows = processes.rows_of(
        processes.farstate("filter", write("s.toml", found["toml"]), LOGS / "two-heaters.csv").stdout
    )
    y = np.loadtxt(LOGS / "two-heaters.csv", delimiter=",", skiprows=1)[:, 3]
    assert [float(row["T1"]) for row in rows] == pytest.approx(y, abs=0.3) and float(rows[-1]["T2_std"]) < 0.1


def test_feedback_at_one_set_point_is_recognised_and_steps_of_it_are_enough(log):
    found = farstate.learn(LOGS / "closed-loop.csv", inputs=["heater"])
    assert not found["usable"] and "Step the set point" in " ".join(found["notes"])
    random, x, rows = np.random.default_rng(0), 0.0, []
    for wanted in steps_of(random, 800, 80):
        y = x + random.normal(0, 0.3)
        rows.append((u := 1.5 * (wanted - y), y))
        x = 0.95 * x + 0.1 * u + random.normal(0, 0.1)
    found = farstate.learn(log(**dict(zip("uy", np.transpose(rows), strict=True))), inputs=["u"])
    assert found["usable"] and found["gains"] == [[pytest.approx(2, rel=0.05)]]


def test_a_log_that_is_too_short_and_inputs_that_move_together_are_recognised(log):
    random = np.random.default_rng(1)
    u, noise = steps_of(random, 400, 60), random.normal(0, 0.02, 400)
    short = farstate.learn(log(u=u, y=lagged(u, 1500) + noise), inputs=["u"])
    assert not short["usable"] and "too short for the slowest mode" in " ".join(short["notes"])
    both = farstate.learn(log(u=u, v=2 * u + 1, y=lagged(u, 15) + noise), inputs=["u", "v"])
    assert not both["usable"] and "u and v move together" in " ".join(both["notes"])


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (lambda u: 0.4 * lagged(u, 10) + 0.002 * np.cumsum(u - 40), "too short for the slowest mode"),
        (lambda u: 0.5 * lagged(np.pad(u, (25, 0))[:-25], 4), "dead time of about 2"),
        (lambda u: 0.5 * lagged(u, 20) + 0.15 * u, "in the same row"),
    ],
)
def test_what_the_model_cannot_be_is_named(log, plant, words):
    random = np.random.default_rng(3)
    u = steps_of(random, 600, 70)
    found = farstate.learn(log(u=u, y=plant(u) + random.normal(0, 0.1, 600)), inputs=["u"], noise="white")
    assert not found["usable"] and words in " ".join(found["notes"])


def test_a_spike_costs_the_gain_no_more_than_a_missing_reading(log):
    u, y, _ = drawn_plant(4, steps=600)
    (low, high), missing, spoilt = (
        interval(
            farstate.learn(log(u=u, y=np.where(np.arange(600) == 300, value, y)), inputs=["u"]),
            "gain from u to y",
        )
        for value in (y, np.nan, -9999)
    )
    assert spoilt == pytest.approx(missing, rel=1e-9)
    assert spoilt == pytest.approx((low, high), abs=0.01 * (high - low))


def test_a_second_log_tells_whether_the_model_holds(log):
    random, paths = np.random.default_rng(2), []
    for name, gain, rest in (("first", 2, 20), ("alike", 2, 20), ("other", -1, 20)):
        u = steps_of(random, 500, 50)
        paths.append(log(f"{name}.csv", u=u, y=rest + gain * lagged(u, 12) + random.normal(0, 1, 500)))
    alike, other = (farstate.learn(paths[0], inputs=["u"], check=path) for path in paths[1:])
    assert alike["usable"] and alike["check"]["simulation_rms"] == pytest.approx(1, rel=0.15)
    assert not other["usable"] and "the model fails on other.csv" in other["notes"][-1]
    with pytest.raises(farstate.InputError, match="'u'"):
        farstate.learn(paths[0], inputs=["u"], check=log("bad.csv", y=np.arange(50.0)))


def test_other_units_and_another_origin_of_the_output_change_nothing(log):
    u, y, _ = drawn_plant(4, steps=600)
    time = np.arange(600.0)
    plain = farstate.learn(log(time_s=time, u=u, y=y), inputs=["u"])
    other = farstate.learn(log(time_s=60 * time, u=u * 1e6, y=(y + 273) * 1e-6), inputs=["u"])
    assert (other["model"], other["usable"], other["noise"]) == (
        plain["model"],
        plain["usable"],
        plain["noise"],
    )
    assert np.multiply(other["gains"], 1e12) == pytest.approx(np.array(plain["gains"]), rel=5e-3)
    # As rates, since a log cannot tell apart time constants that are far longer than itself.
    rates = np.divide(1, plain["time_constants"])
    assert np.divide(60, other["time_constants"]) == pytest.approx(rates, rel=5e-3, abs=5e-3 / 600)
    assert other["R"][0][0] * 1e12 == pytest.approx(plain["R"][0][0], rel=0.02)


@pytest.mark.parametrize("name", ["heaters", "heaters_b", "heaters_c"])
def test_real_heaters_rest_where_they_start_and_cool_nothing(real_data, name):
    path = real_data / f"sensors/{name}.csv"
    columns = [each.strip() for each in path.read_text().partition("\n")[0].split(",")]
    u, y = np.split(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:5], 2, axis=1)
    found = farstate.learn(path, inputs=columns[1:3], outputs=columns[3:5])
    assert found["resting"] == pytest.approx(y[0], abs=5) and (
        np.min(found["gains"]) >= 0 or not found["usable"]
    )
    alone = farstate.filter(scenario(found["toml"]).model, y * np.nan, u).x[:, :2]
    assert np.sqrt(np.mean((alone - y) ** 2)) < 0.65


def test_whole_numbers_are_not_taken_for_exact():
    y = np.loadtxt(LOGS / "whole-numbers.csv", delimiter=",", skiprows=1)[:, 1]
    track = farstate.filter(scenario(farstate.learn(LOGS / "whole-numbers.csv")["toml"]).model, y)
    assert 97.7 < track.x[:, 0].min() < track.x[:, 0].max() < 99.3
    assert np.median(track.std[:, 0]) == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize(
    ("name", "time", "dt"), [("no-x.lvm", "X_Value", 0.01), ("constant-date.csv", "millis", 0.02)]
)
def test_the_time_is_found(name, time, dt):
    found = scenario(farstate.learn(LOGS / name)["toml"])
    assert (found.sensors[0].time, found.model.dt, len(found.model.outputs)) == (time, dt, 1)


def test_two_series_in_one_table_are_refused_as_by_filter():
    with pytest.raises(farstate.InputError, match="'sensor_id' names several series"):
        farstate.learn(LOGS / "two-sensors.csv")
    found = scenario(farstate.learn(LOGS / "two-sensors.csv", where={"sensor_id": "sensor.a"})["toml"])
    assert (found.sensors[0].time, found.model.outputs) == ("updated_ts", ("value",))
