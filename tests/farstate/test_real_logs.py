"""Logs that others recorded, as they saved them."""

import numpy as np
import pytest

from tests.rigs.virtual import Run

ROCKET = """
[model]
dt = "2.5ms"
states = ["g", "altitude"]
outputs = ["g", "altitude"]
A = [[1, 0], [0, 1]]
C = [[1, 0], [0, 1]]
Q = 1e6
R = 1e-3

[[sensor]]
source = "sensors/rocket_ndrt2020.csv"
time = "Time-Axial Accel (Gs)"
outputs = ["g"]
columns = { g = "Axial Accel (Gs)" }

[[sensor]]
source = "sensors/rocket_ndrt2020.csv"
time = "Time (s)"
outputs = ["altitude"]
columns = { altitude = "Altitude (Ft-AGL)" }
"""
GYRO = """
model = { A = 1, C = 1, Q = 1e6, R = 1e-3, dt = "10ms" }
sensor = { source = "sensors/robot_gyro.csv", time = "timestamp", columns = { y0 = "value" } }
"""


def test_the_rockets_two_series_are_each_placed_by_their_own_times(real_data):
    run = Run("steps = 4000" + ROCKET, real_data)
    found = np.array([estimate.x for estimate in run.estimates["buffered"]])
    rows = np.loadtxt(
        real_data / "sensors/rocket_ndrt2020.csv", delimiter=",", skiprows=1, usecols=(0, 1, 3, 4)
    )
    for state in (0, 1):
        times, values = rows[1:190, 2 * state : 2 * state + 2].T
        steps = np.floor(times / 0.0025 + 0.501).astype(int)  # many lie halfway, and go to the later step
        assert found[steps, state] == pytest.approx(values, abs=1e-4)


def test_every_reading_of_the_robots_gyro_is_used(real_data):
    run = Run(GYRO, real_data)
    times, values = np.loadtxt(real_data / "sensors/robot_gyro.csv", delimiter=";", skiprows=1).T
    found = np.array([estimate.x[0] for estimate in run.estimates["buffered"]])
    assert found[np.rint((times - times[0]) / 0.01).astype(int)] == pytest.approx(values, abs=1e-4)
    assert run.estimators["buffered"]["used"] == len(times)
