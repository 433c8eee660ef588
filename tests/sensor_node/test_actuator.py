import itertools

import numpy as np
import pytest

from sensor_node.actuator import Actuator, Rules


def actuator(holds=False, least=-np.inf, most=np.inf):
    return Actuator(Rules(np.array([least]), np.array([most]), holds, 0, 4), True)


def plan(*inputs):
    return np.array(inputs, dtype=float)[:, None]


def play(device, steps):
    return [device.close_step(False)[0].u[0] for _ in range(steps)]


@pytest.mark.parametrize(("holds", "after"), [(False, 0), (True, 32)])
def test_the_newest_plan_that_covers_a_step_is_played_in_any_order_of_arrival(holds, after):
    plans = [(0, plan(10, 11, 12)), (1, plan(20, 21, 22)), (3, plan(30, 31, 32))]
    for order in itertools.permutations(plans):
        device = actuator(holds)
        for first, inputs in order:
            device.receive(1, first, inputs)
        assert play(device, 7) == [10, 20, 21, 30, 31, 32, after]


def test_an_acknowledgement_repeats_the_inputs_and_gives_the_plans_age():
    device = actuator()
    device.receive(1, 1, plan(5, 6))
    acks = [device.close_step(False)[1] for _ in range(5)]
    assert [ack.age for ack in acks] == [None, 0, 1, 2, 3]
    assert acks[-1].inputs.ravel().tolist() == [5, 6, 0, 0]


def test_a_restarted_controller_voids_the_earlier_plans_and_their_stragglers():
    device = actuator()
    device.receive(1, 0, plan(*[1] * 9))
    assert play(device, 3) == [1, 1, 1]
    assert device.receive(3, 3, plan(3, 3)) == "used"
    assert device.receive(1, 4, plan(*[1] * 9)) == device.receive(2, 2, plan(*[2] * 9)) == "old_session"
    assert play(device, 4) == [3, 3, 0, 0]


def test_no_input_leaves_the_limits_not_even_the_one_for_a_lost_packet():
    device = actuator(least=4, most=20)
    device.receive(1, 1, plan(100, -100))
    assert play(device, 4) == [4, 20, 4, 4]
