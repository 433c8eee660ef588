import re
import shutil
import subprocess
from pathlib import Path

import pytest

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
@pytest.mark.parametrize("role", ["sensor", "channel", "estimator", "fleet"])
def test_systemd_finds_no_fault_in_the_unit(role):
    command = ["systemd-analyze", "verify", "--recursive-errors=no", DEPLOY / f"farstate-{role}.service"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_sensors_unit_leaves_sys_writable_for_pwm_gpio_and_iio():
    settings = [
        line for line in (DEPLOY / "farstate-sensor.service").read_text().splitlines() if line[:1] != "#"
    ]
    assert not [line for line in settings if line.startswith(("ProtectKernelTunables", "PrivateDevices"))]
    assert not [line for line in settings if re.search(r"[=\s]-?/sys", line)]


@pytest.mark.parametrize(("ntp", "uptime", "waits"), [("yes", 5, 2), ("no", 5, 0), ("yes", 95, 0)])
def test_the_fleets_unit_waits_for_a_clock_that_is_about_to_be_set(ntp, uptime, waits):
    (script,) = re.findall(
        r"ExecStartPre=-/bin/sh -c '(.*)'", (DEPLOY / "farstate-fleet.service").read_text()
    )
    host = f"""
    timedatectl() {{ case $3$slept in NTP?) echo {ntp};; *2) echo yes;; *) echo no;; esac; }}
    cut() {{ echo {uptime}; }}
    sleep() {{ slept=$((slept + 1)); }}
    slept=0
    """
    found = subprocess.check_output(["sh", "-c", f"{host}{script.replace('$$', '$')}; echo $slept"])
    assert int(found) == waits
