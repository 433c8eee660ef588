import numpy as np
import pytest

from farstate.assembly.estimator import build_bank
from farstate.following.watcher import Watcher
from farstate.launch.virtual import run_virtual
from tests.rigs.virtual import Run, scenario

MOTOR = 'steps = 1500\nmodel.preset = "motor"\n'
STATIC = MOTOR + 'estimator = { kind = "static-gain", max_delay = 10 }\n'


def designed_for(believed, real):
    """The faults and warnings of estimators that were built for one scenario and meet another."""
    warnings = []
    watcher = Watcher(scenario(real), None, warnings.append, simulates=False)
    run_virtual(watcher, bank=build_bank(scenario(believed), None, acknowledged=False))
    (entry,) = watcher.finish()["estimators"].values()
    return entry, warnings


@pytest.mark.parametrize(("R", "word"), [(5, "too small"), (0.05, "too large")])
def test_noise_that_does_not_fit_is_warned_of_once(R, word):
    entry, (warning,) = designed_for(MOTOR, MOTOR + f"model.R = {R}")
    assert word in warning and word in entry["faults"]["noise"]
    assert entry["recent_nis"] == pytest.approx(entry["nis"], rel=0.3)


@pytest.mark.parametrize(
    "link", ["loss 40% delay 30ms 30ms", "loss gemodel 5% 25% delay 20ms duplicate 30%", ""]
)
def test_a_true_scenario_raises_no_alarm(link):
    assert Run(STATIC.replace("1500", "20000") + f'channel.data.netem = "{link}"').warnings == []


def test_many_late_packets_are_warned_of_with_the_max_delay_that_would_do():
    link = 'channel.data.netem = "delay 100ms 94ms"\n'
    assert "max_delay = 19 would use 99%" in Run(MOTOR + link + "estimator.max_delay = 10").warnings[-1]
    assert Run(MOTOR + link + "estimator.max_delay = 19").warnings == []


@pytest.mark.parametrize("real", ["loss 50%", "loss 10% delay 50ms"])
def test_a_link_worse_than_the_gains_expect_is_warned_of(real):
    _, (warning,) = designed_for(
        STATIC + 'channel.data.netem = "loss 10%"', STATIC + f'channel.data.netem = "{real}"'
    )
    assert "worse than the gains of static-gain" in warning and "not 90%" in warning


def test_a_fault_is_lifted_when_the_data_fits_again(write, tmp_path):
    noise = np.random.default_rng(1).standard_normal(1500) * np.repeat([4, 1], 750)
    write("log.csv", "y0\n" + "\n".join(map(str, noise)))
    run = Run('model = { A = 0, C = 1, Q = 0.5, R = 0.5 }\nsensor.source = "log.csv"', tmp_path)
    assert (len(run.warnings), run.estimators["buffered"]["faults"]) == (1, {})


def test_needless_retries_are_not_taken_for_late_packets():
    links = 'channel = { data.netem = "delay 30ms", data_ack.netem = "loss 50% delay 30ms" }\n'
    run = Run(MOTOR + links + "sensor = { ack = true, retries = 3 }\nestimator.max_delay = 5")
    assert run.estimators["buffered"]["faults"] == {}
