"""What differs on Windows, as far as Linux can act the part."""

import os
import subprocess
import sys
import time
from types import SimpleNamespace

from farstate.processes import spawning
from runtime.clocks.host import finest_clock


def test_a_coarse_monotonic_clock_gives_way_to_the_performance_counter(monkeypatch):
    for resolution, clock in ((1e-9, time.monotonic_ns), (0.015625, time.perf_counter_ns)):
        monkeypatch.setattr(
            time, "get_clock_info", lambda _, found=resolution: SimpleNamespace(resolution=found)
        )
        assert finest_clock() is clock


def test_on_windows_a_child_inherits_handles_and_is_out_of_reach_of_ctrl_c(monkeypatch):
    inheritable = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(
            os, "set_handle_inheritable", lambda handle, _: inheritable.append(handle), raising=False
        )
        patch.setattr(subprocess, "STARTUPINFO", SimpleNamespace, raising=False)
        patch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
        patch.setattr(subprocess, "Popen", lambda command, **options: options)
        options = spawning.spawn(["child"], [44])
    assert "pass_fds" not in options and options["creationflags"] == 0x200
    assert options["startupinfo"].lpAttributeList["handle_list"] == inheritable == [44]
