import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from farstate import Model
from runtime.errors import InputError, RunError
from runtime.settings.section import validate
from sensor_node.plants.model import SimulatedPlant
from sensor_node.settings import SensorSettings
from sensor_node.sources.table import TableSource
from tests.rigs.plants import preset

PAIR = Model(A=np.eye(2), C=np.eye(2), Q=1, R=1, dt=0.1, states=["p", "q"], outputs=["a", "b"])


def table_source(folder, **keys):
    settings = validate(SensorSettings, {"source": "log.csv"} | keys, folder)
    return TableSource(PAIR, settings, settings.read_log(settings.source, PAIR))


def test_simulated_noise_has_the_models_joint_covariance():
    model = preset("motor", N=[0.2, -0.3])
    plant = SimulatedPlant(model, 1)
    y, x = (np.array(column) for column in zip(*map(plant.sample, range(20_000)), strict=True))
    noise = np.hstack([x[1:] - x[:-1] @ model.A.T, (y - x @ model.C.T)[:-1]])
    assert_allclose(np.cov(noise.T), [[0.2, 0.1, 0.2], [0.1, 1, -0.3], [0.2, -0.3, 1]], atol=0.03)


def test_an_unstable_plant_stops_before_rounding_swamps_the_noise():
    plant = SimulatedPlant(preset("pendulum"), 1)
    with pytest.raises(RunError, match=r"Hold it with \[control\].*short episodes"):
        for step in range(300):
            state = plant.sample(step)[1]
    assert 1e-5 < np.spacing(np.abs(state).max()) < 1e-3


def test_a_log_gives_each_step_its_rows_from_the_named_columns(write, tmp_path):
    write("log.csv", "t,Left,b\n5.0,1,2\n5.21,3,\n5.19,5,6\n")
    source = table_source(tmp_path, time="t", columns={"a": "Left"})
    assert source.observe(1).readings == []
    assert_array_equal(source.observe(2).readings, [[5, 6], [3, np.nan]])


def test_a_sensor_needs_no_column_for_an_output_that_is_not_its_own(write, tmp_path):
    write("log.csv", "b\n2\n")
    assert_array_equal(table_source(tmp_path, outputs=["b"]).observe(0).readings, [[np.nan, 2]])


def test_truth_is_interpolated_and_never_extrapolated(write, tmp_path):
    write("log.csv", "t,a,b\n5.0,0,0\n5.3,0,0\n")
    write("truth.csv", "t,q\n5.05,10\n5.25,30\n")
    source = table_source(tmp_path, time="t", truth="truth.csv")
    assert_allclose([source.observe(step).truth[1] for step in range(4)], [np.nan, 15, 25, np.nan])


def test_truth_that_names_no_state_is_refused(write, tmp_path):
    write("log.csv", "a,b\n0,0\n")
    with pytest.raises(InputError, match=r"expected a column named after a state \(p, q\)"):
        table_source(tmp_path, truth="log.csv")
