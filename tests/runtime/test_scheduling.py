import os
import threading

import pytest

from farstate.scenario.process import ProcessSettings
from runtime.clocks.steps import Punctuality

on_linux = pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")


def in_a_thread(settings, role):
    """What was refused, and the CPUs and policy that a thread of its own ends up with."""
    found = []
    thread = threading.Thread(
        target=lambda: found.extend([settings.apply(role), os.sched_getaffinity(0), os.sched_getscheduler(0)])
    )
    thread.start()
    thread.join()
    return found


@on_linux
def test_only_the_named_node_is_pinned():
    allowed = os.sched_getaffinity(0)
    settings = ProcessSettings(cpu={"estimator": max(allowed)})
    assert in_a_thread(settings, "estimator")[:2] == [[], {max(allowed)}]
    assert in_a_thread(settings, "sensor")[:2] == [[], allowed]


@on_linux
def test_what_is_not_granted_is_said():
    refusals, _, policy = in_a_thread(ProcessSettings(cpu={"sensor": 1023}, priority=1), "sensor")
    assert "cannot be pinned to CPU 1023" in refusals[0]
    assert (policy == os.SCHED_FIFO) == (len(refusals) == 1)


def test_lateness_is_summed_up_by_its_median_its_worst_and_a_count():
    punctuality = Punctuality(0.001)
    for lateness in (0, 20_000, 33_000, 250_001, 9_000_000):
        punctuality.note(5, 5 + lateness)
    assert punctuality.report() == pytest.approx(
        {"late": 2, "median_lateness": 33e-6, "worst_lateness": 0.009}, rel=0.03
    )
