import asyncio

import numpy as np
import pytest

import farstate
from farstate.recording.replay import Replay
from tests.rigs.processes import PATIENCE, free_addresses, summary_of
from tests.rigs.virtual import Run

MINE = """
import farstate

class Holding:
    def __init__(self, model, variance):
        self.x, self.variance = model.x0, variance

    def receive(self, step, y):
        self.x = [y[0], 0]

    def estimate(self, step):
        return self.x, self.variance

def every_third(model):
    return lambda silence, d: silence >= 3
"""
MOTOR = 'steps = 60\nmodel.preset = "motor"\n'


def rig(**more):
    model = {"A": 1, "C": 1, "Q": 100, "R": 0.01, "dt": 0.01}
    return {"model": model, "transport": {"estimator": free_addresses(1)[0]}, **more}


def patiently(coroutine):
    return asyncio.wait_for(coroutine, PATIENCE)


async def test_a_program_feeds_a_sensor_and_reads_an_estimate_of_every_step():
    async def main(scenario):
        steps = []
        async with farstate.EstimatorNode(scenario) as node, farstate.SensorNode(scenario) as sensor:

            async def feed():
                while True:
                    sensor.send([4.5])
                    await asyncio.sleep(0.01)

            feeding = asyncio.create_task(feed())
            async for estimate in node:
                steps.append(estimate.step)
                if len(steps) > 20 and estimate.status == "ok":
                    break
            feeding.cancel()
        return steps, estimate, node.summary()

    steps, estimate, summary = await patiently(main(rig()))
    assert steps == list(range(steps[0], steps[-1] + 1))
    assert estimate.x == pytest.approx([4.5], abs=0.01) and summary["estimators"]["buffered"]["used"] > 0


async def test_a_slow_reader_gets_the_newest_estimates_and_the_loop_ends_with_the_steps():
    async def main(scenario):
        async with (
            farstate.EstimatorNode(scenario, backlog=5) as node,
            farstate.SensorNode(scenario) as sensor,
        ):
            with pytest.raises(farstate.InputError, match="remove source"):
                sensor.send([1])
            await node.wait()
            return [estimate.step async for estimate in node], node.dropped

    assert await patiently(main(rig(steps=20, sensor={"source": "simulate"}))) == ([15, 16, 17, 18, 19], 15)


def test_a_registered_estimator_that_wraps_ours_gives_our_results():
    farstate.register_estimator("wrapped", farstate.BufferedEstimator)
    links = 'channel.data.netem = "loss 20% delay 30ms 30ms duplicate 20%"\n'
    links += 'model.B = [0, 1]\ncontrol.kind = "lqr"\n'
    found = Run(MOTOR + links + 'estimator = [{ kind = "wrapped", options = { max_delay = 12 } }, {}]')
    assert np.array_equal(*([e.x for e in each] for each in found.estimates.values()))
    assert found.estimators["wrapped"]["rejected"] == found.estimators["buffered"]["rejected"]


@pytest.mark.usefixtures("rough_claims")
def test_a_registered_trigger_that_is_our_threshold_sends_the_same_packets():
    farstate.register_trigger("mine", lambda model, size: lambda silence, d: d @ d > size)
    ours, theirs = (
        Run(MOTOR + f'sensor = {{ send = "estimate", trigger = {{ {trigger} }} }}').links["data"]
        for trigger in ('kind = "threshold", level = 3', 'kind = "mine", options = { size = 3 }')
    )
    assert ours == theirs and ours["sent"] < 40


@pytest.mark.programs
def test_the_commands_load_a_users_kinds_by_name_but_a_recording_cannot_make_them(write, tmp_path):
    write("mine.py", MINE)
    kinds = 'sensor.trigger.kind = "python:mine:every_third"\nrecording.to = "r.mcap"\n'
    kinds += 'estimator = { name = "hold", kind = "python:mine:Holding", options = { variance = 2 } }'
    summary = summary_of("run", write("s.toml", MOTOR + kinds))
    assert (summary["links"]["data"]["sent"], summary["estimators"]["hold"]["mean_trace"]) == (20, 4)
    with pytest.raises(farstate.InputError, match="only from your own --scenario"):
        Replay(tmp_path / "r.mcap")


def test_a_users_estimator_that_returns_nonsense_is_named():
    class Broken(farstate.BufferedEstimator):
        def estimate(self, step):
            return [1, 2, 3], 1

    farstate.register_estimator("broken", Broken)
    assert (
        "broken: estimate(0) must return a mean and a covariance"
        in Run(MOTOR + 'estimator.kind = "broken"').failures[0]
    )
    with pytest.raises(farstate.InputError, match="farstate's own"):
        farstate.register_estimator("buffered", Broken)


async def test_a_node_that_is_cancelled_as_it_starts_frees_its_port_and_one_given_arrays_can_be_replayed(
    tmp_path,
):
    async def main(scenario):
        task = asyncio.create_task(farstate.EstimatorNode(scenario).__aenter__())
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        async with farstate.EstimatorNode(scenario | {"recording": {"to": str(tmp_path / "r.mcap")}}):
            pass

    scenario = rig()
    scenario["model"]["A"] = np.array([[0.5]])
    await patiently(main(scenario))
    assert Replay(tmp_path / "r.mcap").scenario.model.A.tolist() == [[0.5]]
