import pytest

from farstate.assembly.conditions import conditions_of
from farstate.assembly.nodes import BUILDERS
from farstate.assembly.start import Start
from farstate.scenario.scenario import load_scenario
from runtime.errors import InputError
from tests.rigs.virtual import scenario

MOTOR = '[model]\npreset = "motor"\n'
DRIVEN = MOTOR + "B = [0, 1]\n"
UNTOLD = DRIVEN + '[control]\nconstant = [1]\nack = false\n[channel.control]\nnetem = "loss 10%"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "model: missing"),
        ("[model\n", "not valid TOML: .*line 1"),
        ("[modle]\n", "unknown key 'modle'; did you mean 'model'"),
        ('[model]\npreset = "moter"', "model.preset: unknown preset 'moter'; did you mean 'motor'"),
        (MOTOR + "steps = 5", "'steps' belongs at the top of the file"),
        (MOTOR + "C = [[1, 0, 0]]", r"model: C: expected shape \(any, 2\), found \(1, 3\)"),
        (MOTOR + 'dt = "10 parsecs"', "model.dt: expected a duration"),
        ('steps = "many"\n' + MOTOR, "steps: expected an integer, found 'many'"),
        (
            MOTOR + "[estimator]\nmax_dealy = 3",
            "estimator: unknown key 'max_dealy'; did you mean 'max_delay'",
        ),
        (
            MOTOR + "[estimator]\nmax_delay = 1000000",
            "estimator.max_delay: expected less than or equal to 10000",
        ),
        (MOTOR + '[[estimator]]\n[[estimator]]\nkind = "kalmann"', r"estimator\[2\]: unknown kind 'kalmann'"),
        (MOTOR + "[[estimator]]\n[[estimator]]", "two estimators would be called 'buffered'"),
        (MOTOR + 'states = ["time", "rate"]', "two columns of the estimates would be called 'time'"),
        (MOTOR + "[channel.data]\nloss = 0.2", "channel.data.loss: expected a table such as"),
        (MOTOR + '[channel.data]\nloss = { kind = "bernoulli", p = 20 }', "channel.data.loss.p: .*found 20"),
        (MOTOR + "[channel.data]\narrival = [0.5, 0.2]", "cannot fall"),
        (MOTOR + '[channel.data]\narrival = [1]\nnetem = "delay 1ms"', "both set the delay"),
        (MOTOR + '[channel.data]\ntrace = "absent.csv"', "channel.data: .*absent.csv: cannot read it"),
        (MOTOR + '[sensor]\nsource = "absent.csv"', "sensor.source: .*absent.csv: cannot read it"),
        (MOTOR + '[sensor]\noutputs = ["y1"]', "sensor.outputs: the model has no 'y1'"),
        (MOTOR + "[control]\nconstant = [1]", "control: the model has no inputs"),
        (DRIVEN + "[control]\ngain = [[1, 2, 3]]", r"control.gain: expected shape \(1, 2\), found \(1, 3\)"),
        ("deadline = 0.01\n" + DRIVEN + "[control]\nconstant = [1]", "deadline: expected less than dt"),
        (
            MOTOR + '[estimator]\nkind = "smart"',
            'smart cannot use .*send = "estimate", or use kind = "buffered"',
        ),
        (MOTOR + '[sensor]\nsend = "estimate"\n[estimator]', 'send = "measurement", or use kind = "smart"'),
        (MOTOR + '[sensor]\nsend = "estimate"\nwindow = 3', "remove window"),
        (MOTOR + "[sensor]\nretries = 3", "set ack = true"),
        (MOTOR + "[sensor]\nwindow = 200", "a packet may take .* bytes, and transport.max_datagram is 1,200"),
        (
            MOTOR + '[sensor]\ntrigger = { kind = "threshold", level = 1, weight = [1, 2, 3] }',
            "trigger: weight",
        ),
        (MOTOR + '[estimator]\nkind = "bounded"', r"set \[sensor\] window = 2 or more"),
        (MOTOR + '[estimator]\nkind = "nack"', "give it B"),
        (
            MOTOR + '[estimator]\nkind = "stationary"\ncompensation = "zero"',
            'needs a stable A.*use "optimal"',
        ),
        (DRIVEN + 'N = [0.1, 0]\n[estimator]\nkind = "nack"', "nack cannot handle correlated noise"),
        (DRIVEN + '[estimator]\nkind = "nack"\nmemory = 11', "memory from 0 to 10"),
        (UNTOLD + '[estimator]\nkind = "nack"\nmemory = "exact"', "set steps = 17 or fewer"),
        (DRIVEN + '[control]\nkind = "lqr"\ngain = [1, 1]', "keep one"),
        (MOTOR + '[sensor]\nsource = "tcp://rig:9000"', 'sensor.source: expected a file name, "-", "serial:'),
        (MOTOR + '[output]\nto = "mqtt:plant/#"', "without \\+ or #"),
        (MOTOR + '[output]\nto = "mqtt:plant"', "a topic needs a broker"),
        (MOTOR + '[transport]\nca_file = "ca.pem"', "certificates need TLS"),
        (MOTOR + '[transport]\nkey_file = "absent"', "transport.key_file: .*cannot read it"),
        (MOTOR + '[transport]\nestimator = "nowhere"', "transport.estimator: expected an address"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_file_and_the_key(write, text, message):
    path = write("mine.toml", text)
    with pytest.raises(InputError, match=message) as caught:
        for build in BUILDERS.values():
            build(load_scenario(path), Start())
    assert str(caught.value).startswith(f"{path}: ")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_saved_on_windows_loads(write, encoding):
    path = write("mine.toml", f'# 20 °C\n{MOTOR}dt = "250µs"'.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(path).model.dt == 0.00025


def test_the_default_buffer_covers_the_link():
    assert conditions_of(scenario(MOTOR)).covering_delay == 10
    assert (
        conditions_of(scenario(MOTOR + '[channel.data]\nnetem = "delay 200ms 100ms"')).covering_delay
        == 30 + 2
    )


@pytest.mark.parametrize(
    "setting",
    [
        'transport.password = "hunter2"',
        'transport.key = "hunter2"',
        'transport.key_env = "hunter2"',
        'transport.key_file = "short"',
        'transport.broker = "mqtt://pi:hunter2@broker"',
        'output.to = "mqtt://pi:hunter2@broker/topic"',
    ],
)
def test_a_secret_in_the_wrong_place_is_refused_and_not_repeated(write, tmp_path, setting):
    write("short", "hunter2")
    with pytest.raises(InputError) as caught:
        BUILDERS["sensor"](scenario(f"{setting}\n{MOTOR}", tmp_path), Start())
    assert "hunter2" not in str(caught.value)
