"""The exported sensor, against our own."""

import tomllib
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

import farstate
from farstate.assembly.sensor import build_sender
from farstate.scenario.scenario import load_scenario
from runtime.wire.compact import STEPS, number_of
from runtime.wire.messages import STEP_COUNT, DataAck, LocalEstimate, Packet
from sensor_node.plants.model import SimulatedPlant
from tests.rigs.firmware import SANITISED, Firmware, call, export, needs, self_test
from tests.rigs.processes import farstate as command

pytestmark = needs("cc")
MOTOR = 'model.preset = "motor"\n'
SMART, COMPACT = 'sensor.send = "estimate"\n', 'transport.packets = "compact"\n'


def drawn(seed):
    """A scenario, and the sensor to export."""
    random = np.random.default_rng(seed)

    def covariance(size, rank):
        root = random.standard_normal((size, rank))
        return root @ root.T

    def maybe(chance):
        return random.random() < chance

    n, m = int(random.integers(1, 5)), int(random.integers(1, 4))
    states, outputs = 10.0 ** random.uniform(-3, 3, n), 10.0 ** random.uniform(-3, 3, m)
    A = random.standard_normal((n, n))
    A *= random.choice([0.7, 0.99, 1.0]) / np.abs(np.linalg.eigvals(A)).max()
    R = covariance(m, m) + np.eye(m) if maybe(0.5) else np.eye(m)
    several = m > 1 and maybe(0.3)
    model = {
        "dt": 0.1,
        "A": A * np.outer(states, 1 / states),
        "C": random.standard_normal((m, n)) * np.outer(outputs, 1 / states),
        "Q": 0.1 * covariance(n, random.choice([1, n])) * np.outer(states, states),
        "R": (np.eye(m) if several else R) * np.outer(outputs, outputs),
        "x0": 10 * states * random.standard_normal(n),
        "P0": covariance(n, n) * np.outer(states, states),
    }
    model |= {"offset": 20 * outputs, "drift": 0.1 * states} if maybe(0.3) else {}
    model |= {"P0": "unknown"} if maybe(0.3) and not several else {}
    model |= {"wander": {"variance": outputs**2, "time": 1}} if maybe(0.2) and not several else {}
    model |= {"resolution": 2 * outputs} if maybe(0.2) and not several else {}
    weight = (covariance(n, n) + np.eye(n)) / np.outer(states, states)
    trigger = [
        {"every": int(random.integers(1, 4))},
        {"every": 3, "phase": 1},
        {"kind": "poisson", "rate": 2.0},
        {"kind": "intensity", "weight": weight.tolist(), "power": 1.5, "max_rate": 8.0},
        {"kind": "threshold", "weight": weight.tolist(), "level": 2.0},
        {"kind": "threshold", "weight": weight.tolist(), "level": 9.0, "max_silence": 12},
    ][seed % 6]
    sensor = (
        {"send": "estimate", "ack": maybe(0.4)} if seed // 6 % 3 else {"window": int(random.integers(1, 5))}
    )
    sensors = [sensor | {"trigger": trigger, "name": "ours"}]
    if several:
        sensors = [{"outputs": ["y0"]}, sensors[0] | {"outputs": [f"y{row}" for row in range(1, m)]}]
    model = {
        key: np.asarray(value).tolist() if isinstance(value, np.ndarray) else value
        for key, value in model.items()
    }
    if "wander" in model:
        model["wander"]["variance"] = model["wander"]["variance"].tolist()
    return {
        "seed": seed,
        "model": model,
        "sensor": sensors,
        "transport": {"packets": "compact" if maybe(0.5) else "full"},
    }


def side_by_side(document, firmware, steps):
    """Each step's truth, and each sensor's packet. Acknowledgements are late or lost."""
    scenario, random = load_scenario(document), np.random.default_rng(1)
    index, codec = len(scenario.sensors) - 1, scenario.packets.codec(None)
    sender, plant, rows = (
        build_sender(scenario, index),
        SimulatedPlant(scenario.model, 5),
        scenario.outputs_of(index),
    )
    answers, sequence = defaultdict(list), 0
    for step in range(steps):
        whole, truth = plant.sample(step)
        y = np.full(len(whole), np.nan)
        y[rows] = np.where(random.random(len(rows)) < 0.1 * (step < 100), np.nan, whole[rows])
        ours, theirs = None, firmware.step(y[rows])
        for message in sender.step(step, [y]):
            ours = codec.encode(
                Packet(
                    index,
                    0 if scenario.packets.are_compact else 1,
                    sequence,
                    STEP_COUNT,
                    step * 10**8,
                    message,
                )
            )
            ack = DataAck(
                step,
                0 if scenario.packets.are_compact else 1,
                number_of(message) if scenario.packets.are_compact else sequence,
                True,
            )
            sequence += 1
            if (
                scenario.sensors[index].ack
                and scenario.sensors[index].trigger.watches_error
                and random.random() < 0.8
            ):
                answers[step + random.integers(4)].append(
                    (message, codec.encode(Packet(index, 2**31, 300, 0, 10**9, ack)))
                )
        for message, answer in answers.pop(step, ()):
            assert not firmware.hear(answer[:-1] + bytes([answer[-1] ^ 1]))
            sender.acknowledged(message)
            firmware.hear(answer)
        yield truth, ours, theirs or None


@pytest.mark.parametrize("seed", range(36))
def test_with_doubles_it_sends_the_same_packets_in_the_same_steps(seed, tmp_path):
    document = drawn(seed)
    export(document, tmp_path, name="ours", doubles=True)
    scenario, sent = load_scenario(document), 0
    for _, ours, theirs in side_by_side(document, Firmware(tmp_path, doubles=True), 300):
        sent += bool(ours)
        if ours != theirs:  # only the last digits of a full estimate may differ
            assert ours and theirs and not scenario.packets.are_compact
            one, other = (scenario.packets.codec(None).decode(each) for each in (ours, theirs))
            assert len(ours) == len(theirs) and (one.sequence, one.time) == (other.sequence, other.time)
            np.testing.assert_allclose(other.message.x, one.message.x, rtol=1e-6)
            if (P := one.message.P) is not None:
                assert (
                    np.abs(other.message.P - P) < 1e-7 * np.sqrt(np.outer(P.diagonal(), P.diagonal()))
                ).all()
    assert sent


def remote_errors(document, folder, steps):
    """The RMS errors of the remote estimates from our packets and from the firmware's, in deviations."""
    scenario = load_scenario(document)
    codec, squares = scenario.packets.codec(None), []
    estimators = [farstate.SmartEstimator(scenario.model) for _ in range(2)]
    for step, (truth, *packets) in enumerate(side_by_side(document, Firmware(folder, doubles=False), steps)):
        for estimator, packet in zip(estimators, packets, strict=True):
            if packet:
                message = codec.decode(packet).message
                estimator.deliver(LocalEstimate(message.step % STEPS, message.x, message.P))
        ours, theirs = (each.estimate(step) for each in estimators)
        if ours.status != "waiting":
            squares.append([np.mean(((each.x - truth) / ours.std) ** 2) for each in (ours, theirs)])
    return np.sqrt(np.mean(squares, axis=0))


@pytest.mark.parametrize("seed", [6, 7, 8, 10, 11, 12, 13, 16, 17])
def test_with_floats_the_remote_error_is_within_one_percent(seed, tmp_path):
    document = drawn(seed)
    document["sensor"] = [
        {key: value for key, value in document["sensor"][-1].items() if key not in ("outputs", "ack")}
    ]
    assert not export(document, tmp_path)["warnings"]
    ours, theirs = remote_errors(document, tmp_path, 1500)
    assert theirs == pytest.approx(ours, rel=0.01)


@pytest.mark.parametrize("pole", [1, 0.9999])
def test_floats_are_warned_of_where_they_begin_to_cost(pole, tmp_path):
    def at(level):
        model = {
            "A": pole,
            "C": 1,
            "Q": 1e-4,
            "R": 1,
            "x0": [level],
            "drift": [level * (1 - pole)],
            "dt": 0.1,
        }
        return {"steps": 2000, "model": model, "sensor": {"send": "estimate"}}

    limit = export(at(0.0), tmp_path)["float_limits"]["x0"]
    for share in (0.9, 30):
        warnings = export(at(share * limit), tmp_path / str(share))["warnings"]
        ours, theirs = remote_errors(at(share * limit), tmp_path / str(share), 2000)
        assert bool(warnings) == (theirs > 1.03 * ours) == (share > 1)
    assert not export(at(30 * limit), tmp_path, doubles=True)["warnings"]
    assert (
        "out of their range"
        in export("model = { A = 1, C = 1, Q = 1e-50, R = 1e-48 }\n" + SMART, tmp_path)["warnings"][0]
    )


@pytest.mark.parametrize("seed", [0, 3, 4, 8, 9, 10, 13, 17, 22, 29])
def test_the_self_test_passes_as_c99_under_the_sanitisers(seed, tmp_path):
    export(drawn(seed), tmp_path, name="ours", doubles=seed % 4 == 0)
    assert self_test(tmp_path, "-std=c99", *SANITISED) == "PASSED\n"


@needs("c++")
@pytest.mark.parametrize("seed", [3, 10, 17])
def test_it_compiles_as_cpp(seed, tmp_path):
    export(drawn(seed), tmp_path, name="ours")
    assert self_test(tmp_path, "-x", "c++", "-std=c++11", "-O2", compiler="c++") == "PASSED\n"


@pytest.mark.parametrize(
    ("more", "right", "wrong"),
    [
        (SMART + COMPACT, "0.8f", "0.7f"),
        (SMART, "0.8f", "0.7f"),
        (COMPACT, "0x1021", "0x1023"),
        ("", "0xEDB88320", "0xEDB88321"),
    ],
)
def test_the_self_test_fails_if_the_code_is_wrong(more, right, wrong, tmp_path):
    export(MOTOR + more, tmp_path)
    (tmp_path / "sensor.c").write_text((tmp_path / "sensor.c").read_text().replace(right, wrong))
    with pytest.raises(AssertionError, match="FAILED at step"):
        self_test(tmp_path)


@pytest.mark.parametrize("more", ["", COMPACT])
def test_no_reading_overruns_the_packet_or_spoils_the_filter_for_good(more, tmp_path):
    text = f'model.preset = "pendulum"\n{more}{SMART}'
    export(text, tmp_path)
    call(tmp_path, "cc", *SANITISED, "host.c", "sensor.c", "-o", "host", "-lm")
    readings = ["1e30", "-3e38", "inf", "nan", "1e-44", *[""] * 2000, *["5"] * 50]
    *_, last, counts = call(tmp_path, "./host", "--print", input="\n".join(readings)).splitlines()
    codec = load_scenario(tomllib.loads(text)).packets.codec(None)
    assert counts.startswith("2055 steps") and codec.decode(bytes.fromhex(last.split()[1])).message.x[
        0
    ] == pytest.approx(5, abs=1)


def test_an_angle_goes_the_short_way_round(tmp_path):
    document = {"model": {"preset": "trend", "outputs": ["heading"], "angles": {"heading": "deg"}}}
    export(document := document | {"sensor": {"send": "estimate"}}, tmp_path)
    firmware, codec = Firmware(tmp_path, doubles=False), load_scenario(document).packets.codec(None)
    *_, last = (firmware.step([(300 + 7 * step) % 360]) for step in range(100))
    assert codec.decode(last).message.x == pytest.approx([300 + 7 * 99 - 360, 7], abs=0.01)


ESTIMATORS = """
estimator = [
    { kind = "static-gain", max_delay = 4 },
    { kind = "static-gain", memory = 2, max_delay = 3, name = "*/ #error ??/" },
    { kind = "stationary" },
    { kind = "buffered" },
]
channel.data.loss = { kind = "markov", fail = 0.1, recover = 0.5 }
channel.data.delay = { kind = "uniform", min = 0, max = 0.03 }
"""
STAND_INS = "".join(
    f'[[estimator]]\nkind = "stationary"\ncompensation = "{each}"\nname = "{each.upper()}"\n'
    for each in ("zero", "hold", "none", "optimal")
)


@pytest.mark.parametrize("doubles", [False, True])
@pytest.mark.parametrize(
    ("text", "count"),
    [
        (
            MOTOR
            + 'model.states = ["a*/b", "c\\\\"]\nmodel.outputs = ["é %s\\"??/"]\nmodel.offset = [9]'
            + ESTIMATORS,
            3,
        ),
        (
            'model = { preset = "pendubot", P0 = 1e-3, wander = { variance = 1e-3, time = 0.1 } }'
            + ESTIMATORS,
            3,
        ),
        (
            "model = { A = [[0.9, 0.1], [0, 0.7]], B = [0, 1], C = [[1, 0]], Q = 1, R = 1, "
            "N = [0.3, 0.2], x0 = [3, 1] }\n"
            'channel.data.loss = { kind = "bernoulli", p = 0.3 }\n' + STAND_INS,
            4,
        ),
    ],
    ids=["hostile names", "inputs and wander", "stand-ins"],
)
def test_each_fixed_gain_estimator_gives_what_ours_does(text, count, doubles, tmp_path):
    files = export(text, tmp_path, doubles=doubles, prefix="rig")["files"]
    assert sum(name.startswith("estimator_") for name in files) == 2 * count
    assert self_test(tmp_path, "-std=c99", *SANITISED) == "PASSED\n"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (MOTOR + SMART + "model.jumps = { rate = 1, variance = 9 }", "jumps"),
        (MOTOR + "sensor = { ack = true, retries = 1 }", "retries"),
        (MOTOR + 'transport.key_env = "K"', "a key"),
        (MOTOR + 'sensor.trigger.kind = "python:a:b"', "a trigger of your own"),
        ('model.preset = "pendubot"\ncontrol.kind = "lqr"', r"\[control\].*--estimator"),
        ('model.preset = "pendubot"\nsensor = [{ outputs = ["y0"] }, { outputs = ["y1"] }]', "--name"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name_and_nothing_is_written(text, name, tmp_path):
    with pytest.raises(farstate.InputError, match=name):
        export(text, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_second_export_leaves_the_sketch_as_its_user_has_it(write, tmp_path):
    path, sketch = write("s.toml", MOTOR + SMART + COMPACT), Path(tmp_path, "sketch/sketch.ino")
    assert "A usual packet has 9 bytes" in command("export", path, "--out", tmp_path).stderr
    sketch.write_text("mine")
    command("export", path, "--out", tmp_path, "--doubles")
    assert sketch.read_text() == "mine" and "typedef double" in sketch.with_name("sensor.h").read_text()


def test_a_variance_that_fades_below_the_least_float_does_no_harm(tmp_path):
    document = {
        "model": {"A": [[1, 1], [0, 0.5]], "C": [[1, 0]], "Q": [1, 0], "R": 1},
        "sensor": {"send": "estimate"},
    }
    export(document, tmp_path)
    codec = load_scenario(document).packets.codec(None)
    for _, *packets in side_by_side(document, Firmware(tmp_path, doubles=False), 400):
        ours, theirs = (codec.decode(each).message.x if each else 0 for each in packets)
        assert theirs == pytest.approx(ours, abs=1e-3)
