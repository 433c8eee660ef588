import _thread
import threading

import pytest

from runtime.devices.guard import Guard, Hung


def test_hosted_work_makes_its_calls_in_the_thread_that_single_calls_have():
    guard = Guard()
    alone = guard.call(threading.get_ident, 60, str)
    assert guard.host(lambda: guard.call(threading.get_ident, 60, str)) == alone != threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        guard.host(lambda: guard.call(lambda: 1 / 0, 60, str))


def test_work_whose_call_hung_goes_no_further_when_that_returns():
    guard, release, ended, went_on = Guard(), threading.Event(), threading.Event(), []

    def work():
        try:
            went_on.append(guard.call(release.wait, 0.01, lambda: "it hung"))
        finally:
            ended.set()

    with pytest.raises(Hung, match="it hung"):
        guard.host(work)
    release.set()
    assert ended.wait(60) and guard.is_stuck and not went_on


def test_ctrl_c_ends_hosted_work():
    guard, ended = Guard(), threading.Event()

    def work():
        try:
            _thread.interrupt_main()
            while True:
                guard.call(lambda: ended.wait(0.001), 60, str)
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        guard.host(work)
    assert ended.wait(60)
