"""Exported C, built and run."""

import ctypes
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest

import farstate
from tests.rigs.processes import PATIENCE

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Wshadow", "-Wconversion", "-Wdouble-promotion"]
SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
HERE = Path(__file__).parent


def needs(*programs):
    missing = [each for each in programs if not shutil.which(each)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def call(folder, *command, **options):
    done = subprocess.run(
        [*map(str, command)], cwd=folder, capture_output=True, text=True, timeout=PATIENCE, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def export(scenario, folder, **options):
    return farstate.export(
        tomllib.loads(scenario) if isinstance(scenario, str) else scenario, folder, **options
    )


def sources(folder):
    return sorted(path.name for path in folder.glob("*.c") if path.name not in ("host.c", "selftest.c"))


def self_test(folder, *flags, compiler="cc"):
    call(folder, compiler, *STRICT, *flags, "selftest.c", *sources(folder), "-o", "selftest", "-lm")
    return call(folder, folder / "selftest")


class Firmware:
    """The sensor in `folder`, as a library in this process."""

    def __init__(self, folder, doubles, session=0):
        call(folder, "cc", "-std=c99", *STRICT, "-shared", "-fPIC", "sensor.c", "-o", "sensor.so", "-lm")
        self._c, self._type = ctypes.CDLL(str(folder / "sensor.so")), np.float64 if doubles else np.float32
        self.state, self._packet = ctypes.create_string_buffer(2**17), ctypes.create_string_buffer(2**16)
        self._longest = int((folder / "sensor.h").read_text().split("_LONGEST_PACKET ")[1].split()[0])
        self._c.farstate_sensor_init(self.state, session)

    def step(self, y):
        size = self._c.farstate_sensor_step(self.state, np.array(y, self._type).tobytes(), self._packet)
        assert size <= self._longest
        return self._packet[:size]

    def hear(self, packet):
        return self._c.farstate_sensor_hear(self.state, packet, ctypes.c_size_t(len(packet)))
