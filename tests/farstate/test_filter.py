import subprocess

import numpy as np
import pytest

from estimator_node.bank import Published
from farstate import BufferedEstimator, InputError
from farstate.offline.filtering import LogFilter
from farstate.offline.readings import whole_logs
from tests.rigs.plants import feed, preset
from tests.rigs.processes import COMMAND, farstate, rows_of
from tests.rigs.virtual import Run, scenario

MOTOR = '[model]\npreset = "motor"\n'
INTEGRATOR = "[model]\nA = 1\nB = 1\nC = 1\nQ = 1\nR = 1\n"


def step_by_step(loaded, log):
    """test_field_logs.py shows that blocks give the same."""
    job = LogFilter(loaded, *whole_logs(loaded, log))
    job._is_plain = lambda: False
    return [event for event in job.events() if isinstance(event, Published)]


def first_states(text, log):
    return [event.estimates["buffered"].x[0] for event in step_by_step(scenario(text), log)]


def test_the_output_has_the_contracts_columns_and_exact_floats(write):
    log = write("log.csv", "y0,arrival\n0.1,2\n0.7,\nNA,\n1.3,inf\n0.9,\n")
    rows = rows_of(farstate("filter", write("s.toml", MOTOR), log).stdout)
    expected = feed(BufferedEstimator(preset("motor")), [0.1, 0.7, 0, 0, 0.9], [2, 0, None, None, 0])
    assert list(rows[0]) == ["estimator", "step", "time", "status", "age", "x0", "x1", "x0_std", "x1_std"]
    assert [list(row.values())[:5] for row in rows[::3]] == [
        ["buffered", "0", "0.0", "waiting", ""],
        ["buffered", "3", "0.03", "ok", "2"],
    ]
    assert [[float(cell) for cell in list(row.values())[5:]] for row in rows] == [
        [*estimate.x, *estimate.std] for estimate in expected
    ]


def test_the_links_impairments_are_not_applied(write):
    log = write("log.csv", "y0\n1\n2\n3\n")
    assert first_states(MOTOR + '[channel.data]\nnetem = "loss 90%"', log) == first_states(MOTOR, log)


@pytest.mark.parametrize(
    "settings",
    [
        'sensor.send = "estimate"',
        'sensor.window = 4\nestimator.kind = "bounded"',
        'estimator.kind = "stationary"',
        'estimator.kind = "static-gain"',
        'model.B = [0, 1]\nestimator.kind = "nack"',
        'sensor.trigger = { kind = "threshold", level = 0.5 }',
    ],
)
@pytest.mark.usefixtures("rough_claims")
def test_every_estimator_gives_on_a_log_what_it_gives_in_a_run(write, tmp_path, settings):
    random = np.random.default_rng(1)
    delays = random.choice([0, 0, 1, 3, np.inf], 60)
    rows = [f"{random.normal()},{random.normal()},{step + delay}" for step, delay in enumerate(delays)]
    log = write("log.csv", "y0,u0,arrival\n" + "\n".join(rows))
    if "trigger" in settings:  # a trace goes by packet and `arrival` by step
        delays[:] = 0
        log = write("log.csv", log.read_text().replace("arrival", "unused"))
    write("trace.csv", "delay_ms\n" + "\n".join(map(str, 10 * delays)))
    text = f'model.preset = "motor"\nsensor.source = "log.csv"\nchannel.data.trace = "trace.csv"\n{settings}'
    ((name, expected),) = Run(text, tmp_path).estimates.items()
    found = step_by_step(scenario(text, tmp_path), log)
    np.testing.assert_array_equal([event.estimates[name].x for event in found], [e.x for e in expected])


def test_an_input_counts_by_its_chance_until_its_fate_arrives(write):
    log = write("log.csv", "y0,u0,applied,applied_arrival\n,8,0,3\n,1,1,\n,0,,\n,0,,\n")
    assert first_states(INTEGRATOR + '[channel.control]\nnetem = "loss 25%"', log) == [0, 6, 7, 1]
    assert first_states(INTEGRATOR, write("log.csv", "y0,u0\n,8\n,1\n,0\n")) == [0, 8, 9]


@pytest.mark.parametrize(
    ("text", "log", "message"),
    [
        (MOTOR, "y0,arrival\n1,0\n1,0\n", "line 3, column 'arrival': expected a whole step, 1 or later"),
        (MOTOR, "step,y0\n0.5,1\n", "line 2, column 'step': expected a whole number"),
        (MOTOR + 'outputs = ["arrival"]', "arrival\n1\n", "has its own meaning"),
        (INTEGRATOR, "y0\n1\n", "the log needs a column for each: .*no column 'u0'"),
    ],
)
def test_a_wrong_log_is_refused_before_any_output(write, text, log, message):
    with pytest.raises(InputError, match=message):
        step_by_step(scenario(text), write("log.csv", log))


def test_a_reader_that_leaves_early_ends_it_quietly(write):
    log = write("log.csv", "y0\n" + "\n".join(map(str, np.arange(50_000))))
    command = [*COMMAND, "filter", write("s.toml", MOTOR), log]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"estimator,step")
        process.stdout.close()
        assert all(line.startswith(b"warning") for line in process.stderr) and process.wait() == 0
