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
