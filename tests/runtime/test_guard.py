import _thread
import threading

import pytest

from runtime.devices.guard import Guard, Hung


def test_hosted_work_makes_its_calls_in_the_thread_that_single_calls_have():
    guard = Guard(60, str)
    alone = guard.call("alone", threading.get_ident)
    assert guard.host(lambda: guard.call("hosted", threading.get_ident)) == alone != threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        guard.host(lambda: guard.call("hosted", lambda: 1 / 0))


def test_work_whose_call_hung_goes_no_further_when_that_returns():
    guard, release, ended, went_on = Guard(0.01, "{} hung".format), threading.Event(), threading.Event(), []

    def work():
        try:
            went_on.append(guard.call("it", release.wait))
        finally:
            ended.set()

    with pytest.raises(Hung, match="it hung"):
        guard.host(work)
    release.set()
    assert ended.wait(60) and guard.is_stuck and not went_on


def test_ctrl_c_ends_hosted_work():
    guard, ended = Guard(60, str), threading.Event()

    def work():
        try:
            _thread.interrupt_main()
            while True:
                guard.call("it", lambda: ended.wait(0.001))
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        guard.host(work)
    assert ended.wait(60)
