import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import InputError
from farstate.prediction.design import design
from tests.rigs.conditioning import condition
from tests.rigs.plants import assert_mean, nees
from tests.rigs.processes import summary_of
from tests.rigs.virtual import Run, scenario

PLANT = (
    '[model]\npreset = "motor"\nC = [[1, 0], [0, 1]]\nR = [[1, 0.5], [0.5, 1]]\noutputs = ["angle", "rate"]\n'
)
PAIR = """
[[sensor]]
name = "encoder"
outputs = ["angle"]
trigger.every = 4
channel.data.netem = "delay 30ms 20ms"
[[sensor]]
name = "gyro"
outputs = ["rate"]
ack = true
retries = 1
[channel.data]
netem = "loss 30%"
"""


def test_each_has_its_own_rate_and_link_and_together_they_beat_either_alone():
    run = Run("steps = 4000\n" + PLANT + PAIR, simulate=True)
    encoder, gyro, total = (run.links[name] for name in ("data/encoder", "data/gyro", "data"))
    assert (encoder["sent"], encoder["dropped"]) == (1000, 0)
    assert gyro["dropped"] / gyro["sent"] == pytest.approx(0.3, abs=0.03)
    assert total["sent"] == encoder["sent"] + gyro["sent"] == 5000 + gyro["retransmitted"]
    scores = run.estimators["buffered"]
    assert total["delivered"] == scores["used"] + sum(scores["rejected"].values())
    assert_mean(nees(run.estimates["buffered"], run.states), 1)
    assert (
        scores["mse"]
        < 0.7 * Run("steps = 4000\n" + PLANT + PAIR.replace("30%", "100%")).estimators["buffered"]["mse"]
    )
    assert scores["mean_trace"] == pytest.approx(scores["predicted_mse"], rel=0.03)


def test_logs_that_start_at_different_times_are_fused_exactly(write, tmp_path):
    write("a.csv", "t,angle\n100.02,1\n100.05,2\n")
    write("b.csv", "clock,rate\n100.00,3\n100.02,-1\n")
    sensors = 'sensor = [{ outputs = ["angle"], source = "a.csv", time = "t" }, '
    run = Run(sensors + '{ outputs = ["rate"], source = "b.csv", time = "clock" }]\n' + PLANT, tmp_path)
    readings = {(0, 0): np.array([np.nan, 3]), (2, 0): np.array([1.0, -1]), (5, 0): np.array([2, np.nan])}
    assert_allclose(run.estimates["buffered"][-1].x, condition(run.scenario.model, 5, readings, {})[0])


def test_all_see_the_same_plant_in_closed_loop():
    run = Run(
        'steps = 3000\ncontrol.kind = "lqr"\n' + PLANT.replace("motor", "pendulum") + "B = [0, 1]\n" + PAIR
    )
    assert run.failures == []
    assert_mean(nees(run.estimates["buffered"], run.states), 1)


def test_two_that_are_each_blind_to_half_the_plant_are_stable_together():
    halves = 'model.preset = "constant-velocity"\nsensor = [{ outputs = ["x"] }, { outputs = ["y"] }]'
    report = design(scenario(halves))
    assert report["estimators"]["buffered"]["predicted_mse"] == pytest.approx(report["ideal_mse"])


@pytest.mark.parametrize("transport", ["udp", "mqtt"])
@pytest.mark.programs
def test_over_real_sockets_each_link_does_what_it_does_on_the_virtual_clock(write, transport):
    path = write("s.toml", "steps = 80\n" + PLANT + PAIR.replace("retries = 1", ""))
    live, virtual = summary_of("run", path, "--transport", transport), summary_of("run", path, "--virtual")
    for name in ("data/encoder", "data/gyro"):
        assert virtual["links"][name].items() <= live["links"][name].items()
    assert all(sensor["heard"] for sensor in live["sensors"].values())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIR.replace('outputs = ["rate"]', ""), "'encoder' and 'gyro' both measure 'angle'"),
        (PAIR.replace("retries = 1", 'source = "-"'), "one is simulated and one is real"),
        (PAIR.replace("gyro", "encoder"), "two sensors would be called 'encoder'"),
        (
            PAIR + '[estimator]\nkind = "static-gain"',
            "cannot handle several sensors; use kalman, buffered or nack",
        ),
    ],
)
def test_what_cannot_be_fused_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        scenario(PLANT + text)
