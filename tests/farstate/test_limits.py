"""Each stated limit is refused before any work is done."""

import pytest

from runtime.errors import InputError
from tests.rigs.virtual import Run

MOTOR = 'steps = 1\nmodel.preset = "motor"\n'
LOG = MOTOR + 'sensor = { source = "log.csv", time = "t" }'
WIDE = [[float(i == j) for j in range(65)] for i in range(65)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"model = {{ A = {WIDE}, C = {WIDE[0]}, Q = 1, R = 1 }}", "states: expected at most 64"),
        (MOTOR + "estimator.max_delay = 10001", "max_delay: .* 10000"),
        (MOTOR + "sensor.window = 1001", "window: .* 1000"),
        (MOTOR + "sensor.window = 200", "max_datagram is 1,200"),
        (MOTOR + "transport.max_datagram = 65508", "65507"),
        (MOTOR + "sensor = { ack = true, retries = 101 }", "retries: .* 100"),
        (MOTOR + "sensor.trigger.every = 100001", "every: .* 100000"),
        (MOTOR + "[[sensor]]\n" * 33, "sensor: expected from 1 to 32"),
        (MOTOR + "[[estimator]]\n" * 65, "estimator: expected from 1 to 64"),
        (MOTOR + 'model.B = [0, 1]\nestimator = { kind = "nack", memory = 11 }', "from 0 to 10"),
        (
            'model.preset = "pendubot"\nestimator = { kind = "nack", memory = 10, max_delay = 10000 }',
            "1.22 GiB",
        ),
        (MOTOR + "model.dt = 1e-7", "dt: expected seconds from 1e-06"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_scenario_past_a_limit_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Run(text)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 0.01, 1e7], "1,000,000; check column 't' there"),
        ([time + 0.5 for time in range(0, 9_000_000, 9000)], "the limit is 20,000,000"),
        ([0] * 1001, "1,001 rows fall in one step"),
    ],
)
def test_no_timestamps_cause_a_billion_empty_steps_or_one_endless_one(write, tmp_path, times, message):
    write("log.csv", "t,y0\n" + "".join(f"{time},1\n" for time in times))
    with pytest.raises(InputError, match=message):
        Run(LOG, tmp_path)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(InputError, match="at most 256 MiB"):
        Run(LOG, tmp_path)
