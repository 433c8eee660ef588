"""What `learn` makes of noise that is not white and Gaussian."""

import tomllib

import numpy as np
import pytest

import farstate
from farstate.learning import columns
from tests.rigs import processes, signals
from tests.rigs.virtual import Run, scenario

UWB = {"sensors/uwb": 0.470, "uwb-more/uwb_LOS1": 0.785, "uwb-more/uwb_NLOS3": 0.539}
"""With the RMS error that white noise and damping reach."""
TAG = {"model": {"preset": "constant-velocity"}, "sensor": {"time": "timestamp"}}


@pytest.fixture
def log(write):
    def log(y, name="log.csv"):
        return write(name, "time_s,y\n" + "".join(f"{k},{value!r}\n" for k, value in enumerate(y.tolist())))

    return log


def tracks(found, y):
    model, damps = scenario(found["toml"]).model, "damp_outliers" in found["toml"]
    return [call(model, y, damp_outliers=damps) for call in (farstate.filter, farstate.smooth)]


@pytest.mark.parametrize(
    ("signal", "unit", "noise", "keys", "most"),
    [
        (signals.drifting, 1, "white", set(), 0.47),
        (signals.wandering, 1e-4, "coloured", {"wander"}, 0.65),
        (signals.scale, 1e5, "jumps", {"jumps"}, 0.35),
        (signals.spiky, 1e-2, "outliers", set(), 0.05),
        (signals.spiky_scale, 1, "jumps", {"jumps", "outliers"}, 0.8),
        (signals.turning, 1e3, "jumps", {"jumps"}, 0.45),
        (signals.rounded, 1e-1, "white", {"resolution"}, 0.85),
        (signals.stormy, 1, "coloured", {"wander"}, 0.9),
    ],
)
def test_it_finds_the_kind_of_noise_and_the_band_then_holds(log, tmp_path, signal, unit, noise, keys, most):
    x, y = ((each + 20) * unit for each in signal(np.random.default_rng(7), 2000))
    found = farstate.learn(log(y))
    assert (found["noise"], {*found["further"]}, found["usable"]) == (noise, keys, True)
    assert min(found["coverage"].values()) > 0.8
    for track in tracks(found, y):
        ratio, inside, far = signals.quality(track, x, y)
        assert ratio < most and inside > 0.85 and far < 0.01
    warnings = Run(found["toml"], tmp_path).warnings
    assert bool(warnings) <= any("`filter` will warn" in note for note in found["notes"])


def test_jumps_of_a_rate_that_are_slow_to_show_are_still_learnt(log):
    x = np.repeat(np.tile([0, 1.5, -2], 4), np.tile([250, 3, 250], 4)).cumsum()
    y = x + np.random.default_rng(0).normal(size=len(x))
    found = farstate.learn(log(y))
    assert found["noise"] == "jumps" and signals.quality(tracks(found, y)[0], x, y)[0] < 0.45


def test_a_variance_that_may_be_zero_is_written_at_its_most_and_marked(log):
    found = farstate.learn(log(5 + np.random.default_rng(0).normal(size=1500)))
    (Q,) = (each for each in found["intervals"] if each["name"] == "Q of y")
    assert Q["low"] == 0 and found["Q"] == [[pytest.approx(Q["high"])]] and Q["high"] > 1e-7
    assert "cannot tell it from zero" in found["toml"]


def test_rounding_is_not_taken_for_wander_as_well(log):
    random = np.random.default_rng([12, 6])
    x = np.cumsum(random.normal(0, 0.03, 3000))
    found = farstate.learn(log(y := np.round(x + random.normal(0, 0.02, 3000))))
    assert [*found["further"]] == ["resolution"]
    assert all(signals.quality(track, x, y)[1] > 0.85 for track in tracks(found, y))


def test_a_probe_that_reports_whole_numbers_claims_no_more_than_they_show(log):
    y = np.repeat([98.0, 99, 98, 99], [300, 500, 100, 400])
    for track in tracks(farstate.learn(log(y)), y):
        assert 0.15 < np.median(track.std[:, 0]) < 0.35


@pytest.mark.parametrize(("turn", "unit"), [(360, "deg"), (2 * np.pi, "rad")])
def test_an_angle_is_told_from_a_value_that_only_has_its_range(turn, unit):
    y = signals.drifting(np.random.default_rng(0), 500)[1] * turn / 100
    y -= np.median(y)
    assert columns.angle_unit(y % turn) == columns.angle_unit(y % turn - turn / 2) == unit
    y[::20] = np.random.default_rng(1).uniform(0, turn, 25)
    assert columns.angle_unit(y % turn) == unit
    y[::20] = 0
    assert columns.angle_unit(np.repeat([0.1, 0.8, 0.1], 50) * turn + y[:150] / 100) is None


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda random: 5 + signals.lasting(random, 2000, 0.9), "keeps coming back to its usual course"),
        (
            lambda random: 50 * (np.arange(1500) % 90 < 5) + random.normal(size=1500),
            "If such pulses are real",
        ),
        (lambda random: np.repeat(signals.drifting(random, 300)[1], 5), "repeat the one before"),
        (lambda random: np.minimum(signals.drifting(random, 1300)[1], 0), "at the end of its range"),
        (
            lambda random: np.sin(np.arange(1300) * 2) + np.cumsum(random.normal(0, 0.3, 1300)),
            "misses a pattern",
        ),
        (
            lambda random: (
                signals.drifting(random, 1500)[1] + random.normal(0, 4, 1500) * (np.arange(1500) > 1130)
            ),
            "the band will be too narrow",
        ),
    ],
)
def test_what_the_readings_cannot_settle_is_said(log, make, words):
    assert words in " ".join(farstate.learn(log(make(np.random.default_rng(0))))["notes"])


def test_a_cycle_on_a_trend_is_not_taken_for_the_sensors_error(log):
    x = 0.03 * np.arange(1500) + 3 * np.sin(np.arange(1500) / 8)
    found = farstate.learn(log(y := x + np.random.default_rng(0).normal(size=1500)))
    assert "wander" not in found["further"]
    assert all(signals.quality(track, x, y)[1] > 0.9 for track in tracks(found, y))


def test_a_slow_reference_of_an_angle_is_used_only_where_it_was_read(log, write):
    x, y = (20 * each for each in signals.drifting(np.random.default_rng(2), 1500))
    rows = "".join(f"{k},{x[k] % 360}\n" for k in range(0, 1500, 10))
    found = farstate.learn(log((x + (y - x) / 10) % 360), truth=write("truth.csv", "time_s,y\n" + rows))
    assert [*found["further"]] == ["angles"] and found["truth"]["rms"] < 4


def test_a_truth_shows_the_slow_bias_that_the_readings_cannot(log):
    random = np.random.default_rng(3)
    x, y = signals.drifting(random, 4000)
    y += 2 * signals.lasting(random, 4000, 0.985)
    alone, told = (
        processes.farstate("learn", log(y), *more) for more in ([], ["--truth", log(x, "truth.csv")])
    )
    assert "slow bias" in alone.stderr and "the band held the truth" in told.stderr
    before, after = (signals.quality(tracks({"toml": each.stdout}, y)[0], x, y)[1] for each in (alone, told))
    assert before < 0.7 and after > 0.9


def test_unrelated_columns_are_learnt_as_each_would_be_alone(write, log):
    random = np.random.default_rng(4)
    first, second = signals.drifting(random, 1300)[1], 100 * signals.scale(random, 1300)[1]
    rows = "".join(f"{k},{a},{b}\n" for k, (a, b) in enumerate(zip(first, second, strict=True)))
    both, alone = farstate.learn(write("both.csv", "time_s,a,b\n" + rows)), farstate.learn(log(first))
    assert (both["Q"][0][0], both["R"][0][0]) == pytest.approx((alone["Q"][0][0], alone["R"][0][0]))
    assert tomllib.loads(both["toml"])["model"]["jumps"]["variance"][0] == 0


def against_truth(found, stem):
    sensor = f"[sensor]\nsource = '{stem}.csv'\ntruth = '{stem}_truth.csv'"
    run = Run(found["toml"].replace("[sensor]", sensor))
    pairs = zip(run.estimates["buffered"][5:], run.states[5:], strict=False)
    z = np.array([np.abs(each.x - x)[:2] / each.std[:2] for each, x in pairs])
    return run.estimators["buffered"]["rms"], np.mean(z[~np.isnan(z)] < 1.96)


@pytest.mark.parametrize("name", UWB)
def test_the_band_of_a_real_tag_holds_its_truth(real_data, name):
    rms, inside = against_truth(farstate.learn(real_data / f"{name}.csv", TAG), real_data / name)
    assert rms <= 1.1 * UWB[name] and inside >= 0.75


def test_and_more_often_with_a_reference_for_one_run(real_data):
    found = farstate.learn(real_data / "sensors/uwb.csv", TAG, truth=real_data / "sensors/uwb_truth.csv")
    assert found["truth"]["inside"] >= 0.88
    assert against_truth(found, real_data / "uwb-more/uwb_NLOS3")[1] >= 0.88


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_quantity_that_mostly_rests_is_not_taken_for_wild_readings_while_it_moves(log, noise):
    x = np.maximum(2000 * np.sin(np.arange(600) / 23) - 300, 0)
    y = np.round(x + np.random.default_rng(0).normal(size=600) * np.where(x > 0, 5, noise), 1)
    assert all(np.std(track.x[:, 0] - x) < 10 for track in tracks(farstate.learn(log(y)), y))
