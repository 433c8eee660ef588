import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from mcap.reader import make_reader

from channel_emulator.fitting.files import read_measured
from estimator_node.bank import Published
from estimator_node.fleet.roster import Received
from farstate.recording.agreement import Agreement, corrections_since
from farstate.recording.fleet import FleetRecorder
from farstate.recording.replay import Replay
from runtime.errors import InputError
from runtime.files.mcap.reader import Recording
from runtime.wire.messages import Sample, Samples
from tests.rigs.fleet import ROOMS
from tests.rigs.processes import PATIENCE, farstate, free_addresses, rows_in, rows_of, started, wait_until
from tests.rigs.virtual import Run, scenario

FIXTURES = Path(__file__).parents[1] / "recordings"
LINK = 'channel.data.netem = "loss 20% delay 30ms 30ms duplicate 5% corrupt 5%"\n'
OPEN = f'steps = 200\nmodel.preset = "motor"\nrecording.to = "r.mcap"\n{LINK}'
CLOSED = OPEN + 'model.B = [0, 1]\ncontrol.kind = "lqr"\nchannel.control.netem = "loss 20%"\n'


def replayed(path, other=None):
    job, means = Replay(path, other), {}
    for event in job.events():
        for name, estimate in event.estimates.items() if isinstance(event, Published) else ():
            means.setdefault(name, {})[event.step] = estimate.x.tolist()
    return job, means


def means_of(run):
    return {name: {e.step: e.x.tolist() for e in each} for name, each in run.estimates.items()}


@pytest.mark.parametrize(
    "text",
    [
        OPEN + 'estimator = [{ kind = "static-gain" }, { kind = "kalman" }]',
        OPEN + 'sensor = { send = "estimate", ack = true, trigger = { kind = "threshold", level = 1 } }',
        OPEN + 'model.C = [[1, 0], [0, 1]]\nsensor = [{ outputs = ["y0"] }, { outputs = ["y1"] }]',
        'emit = "arrival"\n' + CLOSED + 'estimator.kind = "nack"',
    ],
)
def test_a_replay_gives_the_same_estimates_counts_and_scores(tmp_path, text):
    run = Run(text, tmp_path)
    job, means = replayed(tmp_path / "r.mcap")
    assert means == means_of(run)
    assert job.agreement == Agreement(compared=200 * len(means))
    for name, entry in job.report().items():
        assert [entry[key] for key in ("used", "rejected")] == [
            run.estimators[name][key] for key in ("used", "rejected")
        ]
        assert entry["mse"] == pytest.approx(run.estimators[name]["mse"])


def test_a_recording_needs_neither_the_scenarios_files_nor_its_key(write, tmp_path):
    np.savez(tmp_path / "plant.npz", A=0.9, B=1, C=1, Q=1, R=1, dt=0.01)
    write("log.csv", "y0,u0\n" + "".join(f"{step % 7},{step % 3}\n" for step in range(50)))
    write("trace.csv", "delay_ms\n1\n25\n\n12\n")
    write("key", "a secret of some length")
    text = 'model.file = "plant.npz"\nsensor.source = "log.csv"\ntransport.key_file = "key"\n'
    text += 'recording.to = "r.mcap"\n'
    run = Run(
        text + 'channel.data = { trace = "trace.csv", corrupt = 0.2 }\nestimator.kind = "static-gain"',
        tmp_path,
    )
    for name in ("plant.npz", "log.csv", "trace.csv", "key"):
        (tmp_path / name).unlink()
    job, means = replayed(tmp_path / "r.mcap")
    assert means == means_of(run)
    assert job.report()["static-gain"]["rejected"]["unauthenticated"] > 0
    assert b"a secret" not in (tmp_path / "r.mcap").read_bytes()


def test_other_estimators_meet_the_same_arrivals_and_the_inputs_that_the_plant_really_got(write, tmp_path):
    Run(CLOSED + 'estimator.kind = "kalman"', tmp_path)
    beside = Run(CLOSED + 'estimator = [{ kind = "kalman" }, { kind = "buffered" }]', tmp_path)
    _, means = replayed(tmp_path / "r.mcap", write("other.toml", 'estimator.kind = "buffered"'))
    assert means == {"buffered": means_of(beside)["buffered"]}


def test_a_model_can_be_tuned_on_a_recording_but_must_keep_its_period(write, tmp_path):
    run = Run(OPEN, tmp_path)
    job, _ = replayed(tmp_path / "r.mcap", write("other.toml", 'model = { preset = "motor", R = 20 }'))
    entry = job.report()["buffered"]
    assert entry["used"] == run.estimators["buffered"]["used"] and entry["nis"] < 0.3
    with pytest.raises(InputError, match=r"the recording has dt = 0\.01"):
        Replay(tmp_path / "r.mcap", write("other.toml", 'model = { preset = "motor", dt = 1 }'))


def test_the_mcap_library_reads_it_by_its_index_and_each_message_fits_its_schema(tmp_path):
    Run(CLOSED.replace("200", "40"), tmp_path)
    with (tmp_path / "r.mcap").open("rb") as file:
        messages = list(make_reader(file, validate_crcs=True).iter_messages())
    for schema, _, message in messages:
        strict = json.loads(schema.data) | {"additionalProperties": False}
        jsonschema.Draft202012Validator(strict).validate(json.loads(message.data))
    topics = {"/datagrams", "/ticks", "/inputs", "/packets", "/truth", "/control", "/estimates/buffered"}
    assert {channel.topic for _, channel, _ in messages} == topics


def test_a_file_that_is_cut_or_damaged_anywhere_gives_a_true_beginning(write, tmp_path):
    whole = means_of(Run(OPEN.replace("200", "500"), tmp_path))["buffered"]
    data, lengths = (tmp_path / "r.mcap").read_bytes(), set()
    for end in np.linspace(2000, len(data) * 0.9, 7).astype(int):
        for rest in (b"", bytes(4096), bytes(50) + data[end + 50 :]):
            job, means = replayed(write("cut.mcap", data[:end] + rest))
            found = means.get("buffered", {})
            assert found == {step: whole[step] for step in range(len(found))}
            assert job.recording.cut_short or len(found) == 500
            lengths.add(len(found))
    assert len(lengths) > 3


def test_parts_are_bounded_follow_on_and_can_each_be_replayed(tmp_path):
    run = Run(CLOSED.replace("200", "1200") + 'recording.max_size = "50kB"', tmp_path)
    sizes = [file.stat().st_size for file in tmp_path.glob("r.*mcap")]
    assert len(sizes) > 3 and max(sizes) < 100_000
    assert replayed(tmp_path / "r.mcap")[1] == means_of(run)
    (tmp_path / "r.1.mcap").unlink()
    assert replayed(tmp_path / "r.mcap")[0].recording.cut_short == tmp_path / "r.1.mcap"
    later = replayed(tmp_path / "r.2.mcap")[1]["buffered"]
    assert min(later) > 100 and later[1199] == pytest.approx(means_of(run)["buffered"][1199], abs=1e-6)


def test_an_earlier_recording_is_kept_unless_keep_says_otherwise(tmp_path):
    short = OPEN.replace("200", "20")
    for _ in range(2):
        Run(short, tmp_path)
    assert len(replayed(tmp_path / "r.mcap")[1]["buffered"]) == 20
    Run(short + "recording.keep = 2", tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["r.1.mcap", "r.2.mcap"]


def test_a_recorded_link_is_the_one_that_was_emulated(write, tmp_path):
    write("trace.csv", "delay_ms\n\n25\n\n\n12\n1\n70\n3\n")
    Run(OPEN.replace(LINK, 'channel.data.trace = "trace.csv"'), tmp_path)
    found, given = (read_measured(tmp_path / name).delays for name in ("r.mcap", "trace.csv"))
    assert len(found) == 200
    assert found[:192].tolist() == pytest.approx(given.tolist() * 24)
    assert np.isinf(found).sum() == 75  # the packet still under way at the end is not lost


def test_what_is_no_recording_is_refused(write, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="found another kind of file"):
        Recording(write("a.mcap", "step,x\n"))
    monkeypatch.setattr("runtime.files.mcap.writer.VERSION", 2)
    Run(OPEN, tmp_path)
    with pytest.raises(InputError, match="format 2 needs a newer release"):
        Recording(tmp_path / "r.mcap")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format-*.mcap")), ids=lambda path: path.stem)
def test_each_released_format_still_opens_whole(path):
    job, means = replayed(path)
    stored = [
        json.loads(text) for topic, text in Recording(path).messages() if topic.startswith("/estimates/")
    ]
    assert len(stored) == 60 and not job.recording.cut_short
    for row in stored:
        assert means[row["estimator"]][row["step"]] == pytest.approx([row["x0"], row["x1"]], abs=1e-9)
    assert len(read_measured(path).delays) == 30


@pytest.mark.parametrize("name", ["plans", "trigger", "nack", "damped"])
def test_a_recording_by_an_earlier_release_replays_to_1e_9(name):
    found = replayed(FIXTURES / f"b16ea9c-{name}.mcap")[0].agreement
    assert found.compared >= 60 and not found.differing


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_agreement_allows_for_rounding_and_no_more_in_any_units(unit):
    def row(x=0.0, std=1.0, status="ok", step=3):
        return json.dumps(
            {"estimator": "a", "step": step, "status": status, "x": x * unit, "x_std": std * unit}
        ).encode()

    found = Agreement()
    for replayed_row in (row(), row(x=1e-10), row(std=1 + 1e-10)):
        found.note([row()], [replayed_row])
    assert found == Agreement(3, 2, 0)
    for replayed_row in (row(x=1e-8), row(std=1 + 1e-8), row(status="stale"), row(step=4)):
        found.note([row()], [replayed_row])
    assert found == Agreement(7, 2, 4)


def test_a_correction_is_named_only_for_the_releases_and_scenarios_that_it_concerns():
    damped = scenario(OPEN + "estimator.damp_outliers = true")
    assert "damp_outliers" in corrections_since("0.1.0", damped)[0]
    assert not corrections_since("0.2.0", damped) and not corrections_since("0.1.0", scenario(OPEN))


@pytest.mark.programs
def test_a_live_run_replays_to_the_identical_csv(write, tmp_path):
    path = write("s.toml", CLOSED.replace('recording.to = "r.mcap"', ""))
    farstate("run", path, "--out", tmp_path, "--speed", 4, figures=False)
    result = farstate("replay", tmp_path / "recording.mcap")
    assert result.stdout == (tmp_path / "estimates.csv").read_text()
    assert "All 200 estimates are identical" in result.stderr


@pytest.mark.programs
def test_a_run_that_is_killed_replays_as_far_as_it_was_recorded(write, tmp_path):
    path = write("s.toml", OPEN.replace("steps = 200", ""))
    with started("run", path, "--out", tmp_path, announces=False) as process:
        wait_until(lambda: len(rows_in(tmp_path / "estimates.csv")) > 0)
        wait_until(lambda: (tmp_path / "r.mcap").stat().st_size > 12_000)
        process.kill()
        process.communicate(timeout=PATIENCE)
    result = farstate("replay", tmp_path / "r.mcap")
    assert "cut short" in result.stderr and len(rows_of(result.stdout)) > 10
    assert (tmp_path / "estimates.csv").read_text().startswith(result.stdout)


@pytest.mark.programs
def test_an_estimator_on_its_own_records_a_sensor_with_another_clock_and_a_key(write, tmp_path):
    write("key", "a secret of some length")
    text = f'model.preset = "motor"\ntransport = {{ estimator = "{free_addresses(1)[0]}", key_file = "key" }}'
    path = write("s.toml", text)
    with (
        started("estimator", path, "--record", tmp_path / "own.mcap", "--steps", 100) as node,
        started("sensor", path, "--clock-offset", "3h"),
    ):
        live = node.communicate(timeout=PATIENCE)[0]
    assert farstate("replay", tmp_path / "own.mcap").stdout == live
    assert not np.isinf(read_measured(tmp_path / "own.mcap").delays).any()  # probe replies are no losses


@pytest.mark.parametrize(
    ("recorded", "model", "message"),
    [
        ("", 'outputs = ["y", "x"]', "the recording has outputs"),
        ('sensor.send = "estimate"', "R = 5", "that must stay"),
    ],
)
def test_a_model_that_would_misread_the_recorded_packets_is_refused(
    write, tmp_path, recorded, model, message
):
    Run(f'steps = 5\nmodel.preset = "constant-velocity"\nrecording.to = "r.mcap"\n{recorded}', tmp_path)
    with pytest.raises(InputError, match=message):
        Replay(tmp_path / "r.mcap", write("other.toml", f'[model]\npreset = "constant-velocity"\n{model}'))


def test_out_replaces_its_earlier_recording_and_record_replaces_nothing(write, tmp_path):
    run = (
        "run",
        write("s.toml", 'steps = 5\nmodel.preset = "motor"'),
        "--virtual",
        "--out",
        tmp_path / "out",
    )

    def recordings():
        return sorted(file.relative_to(tmp_path).as_posix() for file in tmp_path.rglob("*.mcap"))

    farstate(*run, figures=False)
    farstate(*run, "--record", tmp_path / "out" / "recording.mcap", figures=False)
    assert recordings() == ["out/recording.1.mcap", "out/recording.mcap"]
    farstate(*run, "--record", tmp_path / "kept.mcap", figures=False)
    assert recordings() == ["kept.mcap"]


def suits_lichtblick(schema):
    """Its parser takes one type for each property, and an array of anything but arrays."""
    inner = schema["items"] if schema["type"] == "array" else schema
    if inner["type"] == "object":
        return all(map(suits_lichtblick, inner["properties"].values()))
    return inner["type"] in ("boolean", "string", "number", "integer")


def test_the_schemas_of_plans_and_of_a_fleet_suit_lichtblick_and_still_fit_their_messages(tmp_path):
    Run(
        'steps = 20\nmodel.preset = "pendubot"\ncontrol = { kind = "lqr", horizon = 3 }\n'
        'recording.to = "r.mcap"',
        tmp_path,
    )
    recorder = FleetRecorder(scenario(ROOMS.replace('["y"]', '["y", "z"]')), tmp_path / "fleet.mcap")
    y = np.array([1.0, np.nan])
    recorder.note(Received("a", Samples((Sample(5, 0, y, y),)), "used"))
    recorder.close()
    for name, field in (("r.mcap", b'"plan"'), ("fleet.mcap", b'"values": {"y": 1.0}')):
        with (tmp_path / name).open("rb") as file:
            messages = [*make_reader(file).iter_messages()]
        assert any(field in message.data for _, _, message in messages)
        for schema, _, message in messages:
            strict = json.loads(schema.data) | {"additionalProperties": False}
            assert suits_lichtblick(strict)
            jsonschema.Draft202012Validator(strict).validate(json.loads(message.data))
