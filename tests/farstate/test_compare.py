import contextlib
import csv
import json
import signal
import sys
import tomllib

import numpy as np
import pytest
from scipy import stats

import farstate as library
from farstate import examples
from farstate.experiments.journal import Journal
from farstate.experiments.merging import assign, merged
from farstate.experiments.plan import load_experiment
from farstate.experiments.schedule import Schedule
from runtime.errors import InputError
from tests.rigs.experiments import EXPERIMENT, SCENARIO, VARIANTS, carry_out, compare
from tests.rigs.processes import PATIENCE, farstate, started, summary_of, wait_until
from tests.rigs.virtual import Run


def test_a_row_is_what_single_runs_give(write):
    plain, retry = compare(write("e.toml", "warm_up = 10\n" + EXPERIMENT), predict=False)
    errors = {}
    for row, extra in ((plain, ""), (retry, "sensor = { ack = true, retries = 2 }")):
        runs = [Run(f"seed = {seed}{SCENARIO}{extra}") for seed in range(5, 17)]
        misses = np.array([np.array([e.x for e in run.estimates["buffered"]]) - run.states for run in runs])
        norms = np.linalg.norm(misses[:, 10:], axis=2)
        errors[row["variant"]] = each = (norms**2).mean(axis=1)
        assert (row["mse_low"], row["mse_high"]) == pytest.approx(
            stats.ttest_1samp(each, 0).confidence_interval()
        )
        assert row["error_p99"] == pytest.approx(np.quantile(norms, 0.99, method="inverted_cdf"), rel=0.003)
        ages = [
            e.step + 1 if e.age is None else e.age for run in runs for e in run.estimates["buffered"][10:]
        ]
        assert row["age"] == pytest.approx(np.mean(ages) * 0.01)
        links = [link for run in runs for link in run.links.values()]
        assert row["packets_per_second"] == pytest.approx(sum(link["sent"] for link in links) / 12 / 0.6)
        assert row["bytes_per_second"] == pytest.approx(
            sum(k["bytes"] + 28 * k["sent"] for k in links) / 12 / 0.6
        )
    paired = stats.ttest_rel(errors["retry"], errors["plain"]).confidence_interval()
    assert (retry["difference_low"], retry["difference_high"]) == pytest.approx(paired)
    assert (plain["difference"], retry["baseline"]) == (None, {"variant": "plain", "estimator": "buffered"})


def test_variants_that_change_nothing_that_matters_differ_by_exactly_nothing(write):
    acked = compare(write("e.toml", EXPERIMENT.replace(", retries = 2", "")), predict=False)[1]
    assert (acked["difference_low"], acked["difference_high"]) == (0, 0)


def test_sweeps_multiply_and_each_point_has_its_own_baseline_and_theory(write):
    write("base.toml", SCENARIO)
    sweep = '[sweep]\nchannel.data.loss.fail = [0.0, 0.3]\n"sensor.window" = [1, 2]'
    rows = compare(write("e.toml", f'runs = 2\nscenario = "base.toml"{VARIANTS}{sweep}'))
    assert [(*row["sweep"].values(), row["variant"]) for row in rows] == [
        (fail, window, variant) for fail in (0, 0.3) for window in (1, 2) for variant in ("plain", "retry")
    ]
    for plain, retry in zip(rows[::2], rows[1::2], strict=True):
        assert retry["difference"] == pytest.approx(retry["mse"] - plain["mse"], abs=1e-12)
    assert rows[0]["predicted_mse"] < rows[6]["predicted_mse"] < rows[4]["predicted_mse"]


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("a = { b = 1, c = 2 }", "a.b = 3", "a = { b = 3, c = 2 }"),
        ("a = [1, 2]", "a = [3]", "a = [3]"),
        ('a = { kind = "x", b = 1 }', 'a = { kind = "y" }', 'a = { kind = "y" }'),
        ('a = { kind = "x", b = 1 }', 'a = { kind = "x", c = 2 }', 'a = { kind = "x", b = 1, c = 2 }'),
        ("estimator.max_delay = 5", 'estimator.kind = "kalman"', 'estimator.kind = "kalman"'),
        ("sensor = [{ window = 2 }]", "sensor.ack = true", "sensor = { window = 2, ack = true }"),
    ],
)
def test_tables_merge_and_lists_and_other_kinds_replace(old, new, result):
    assert merged(tomllib.loads(old), tomllib.loads(new)) == tomllib.loads(result)


def test_a_sweep_reaches_every_repeated_table_or_one():
    document = {"estimator": [{}, {}]}
    assign(document, "estimator.a", 1)
    assign(document, "estimator[2].b", 2)
    assert document == {"estimator": [{"a": 1}, {"a": 1, "b": 2}]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SCENARIO, "this is a scenario"),
        (EXPERIMENT + "seed = 2", "seed belongs under"),
        (EXPERIMENT + "estimator.knd = 1", "variant 'retry': estimator: unknown key 'knd'"),
        (EXPERIMENT + '[[variant]]\nname = "plain"', "two variants would be called 'plain'"),
        (EXPERIMENT + '[[variant]]\nname = "=A1"', "formula"),
        (EXPERIMENT + "[sweep]\nsteps = 5", "steps: expected a list"),
        (EXPERIMENT + "[sweep]\nchannel.data.loss.fail = [2]", "fail = 2: channel.data.loss.fail: expected"),
        (EXPERIMENT + f"[sweep]\na = {[1] * 900}\nb = {[1] * 900}", "1,620,000 cases"),
        (EXPERIMENT.replace("steps = 60", ""), "steps: missing"),
        (EXPERIMENT.replace("ack = true, retries = 2", 'source = "-"'), "cannot repeat"),
        (EXPERIMENT + "[sweep]\nsensor.retries = [1]", "sensor.retries is swept"),
        ("warm_up = 60\n" + EXPERIMENT, "warm_up: expected fewer"),
    ],
)
def test_a_wrong_experiment_is_refused_before_any_run(write, text, message):
    with pytest.raises(InputError, match=message):
        load_experiment(write("e.toml", text))


def test_a_case_whose_runs_fail_has_no_figure_and_spoils_no_other(write):
    plain, falling = compare(write("e.toml", EXPERIMENT + 'model.preset = "pendulum"\nsteps = 400'), runs=2)
    assert (falling["mse"], falling["failed_runs"]) == (None, 2)
    assert "unstable" in falling["failure"] and plain["mse"] > 0


@pytest.mark.parametrize("name", examples.experiments())
@pytest.mark.usefixtures("rough_claims")
def test_bundled_experiments_run_and_agree_with_their_theory(name):
    if name == "udp-vs-mqtt":
        assert all(case.scenario.at_ip_level for case in load_experiment(examples.path(name)).cases)
        return
    plan = load_experiment(examples.path(name))
    rows = compare(examples.path(name), runs=2, overrides={"steps": plan.warm_up + 60})
    ratios = [row["mse"] / row["predicted_mse"] for row in rows if row["predicted_mse"]]
    assert 0.4 < np.median(ratios) < 1.6


def test_the_share_within_a_bound_lies_in_the_predicted_range(write):
    text = examples.path("covariance-bound").read_text().partition("[sweep]")[0]
    (row,) = compare(write("e.toml", text + "[sweep]\nestimator.bound = [6.25]"), runs=40)
    assert (row["predicted_within_low"], row["predicted_within_high"]) == pytest.approx((0.9375, 0.984375))
    assert 0.9375 < row["within_bound"] < 0.984375


def test_an_interrupted_experiment_resumes_and_workers_make_no_difference(write, tmp_path):
    path, journal = write("e.toml", EXPERIMENT.replace("= 60", "= 1500")), tmp_path / "out/runs.jsonl"
    with started(
        "compare", path, "--runs", 5000, "--out", journal.parent, "--no-predict", announces=False
    ) as process:
        wait_until(lambda: journal.exists() and journal.read_text().count("\n") >= 2)
        process.send_signal(signal.SIGINT)
        assert "the same command goes on" in process.communicate(timeout=PATIENCE)[1]
        assert process.returncode == 130
    journal.write_bytes(journal.read_bytes() + b'{"case":"cut sh')
    resumed = farstate(
        "compare", path, "--runs", 4, "--workers", 3, "--out", journal.parent, "--json", figures=False
    )
    assert "runs are already in" in resumed.stderr
    rows = json.loads(resumed.stdout)["results"]
    assert rows == compare(path, runs=4)
    with (journal.parent / "results.csv").open() as file:
        assert [float(row["mse"]) for row in csv.DictReader(file)] == [row["mse"] for row in rows]


def test_runs_are_not_taken_up_once_a_file_that_they_used_has_changed(write, tmp_path):
    write("trace.csv", "delay_ms\n1\n")
    path = write("e.toml", EXPERIMENT + 'channel.data.trace = "trace.csv"')
    for done in (0, 24, 12):
        with contextlib.closing(Journal(tmp_path)) as journal:
            schedule = Schedule(load_experiment(path), live=False)
            schedule.resume(journal)
            assert schedule.done == done
            carry_out(schedule)
        write("trace.csv", f"delay_ms\n{1 + done}\n")


@pytest.mark.programs
def test_a_dask_cluster_gives_the_same_rows(write):
    distributed = pytest.importorskip("distributed")
    path = write("e.toml", EXPERIMENT)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(
        **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
    ) as cluster:
        assert summary_of("compare", path, "--cluster", cluster.scheduler_address)["results"] == compare(path)


@pytest.mark.programs
def test_live_runs_send_what_virtual_ones_do(write):
    path = write(
        "e.toml", EXPERIMENT.replace("ack = true, retries = 2", "window = 3").replace(', per = "step"', "")
    )
    result = summary_of("compare", path, "--live", "--runs", 1)
    assert result["live"]
    for live, virtual in zip(result["results"], compare(path, runs=1), strict=True):
        assert live["bytes_per_second"] == virtual["bytes_per_second"] and live["mse"] > 0


def test_runs_meet_all_of_a_trace_and_variants_the_same_part_of_it(write):
    write("trace.csv", "seq,delay_ms\n" + "".join(f"{index},1\n" for index in [*range(100), 199]))
    text = EXPERIMENT.replace('loss = { kind = "markov", fail = 0.2, recover = 0.3 }', 'trace = "trace.csv"')
    plain, retry = compare(write("e.toml", text), predict=False)
    assert plain["age"] > 0.05
    assert retry["age"] == pytest.approx(plain["age"], rel=0.02)  # retries do not hurry through the outage


def test_each_estimators_tail_takes_an_angle_the_short_way_round(write):
    rows = compare(
        write(
            "e.toml",
            """
            runs = 3
            [scenario]
            steps = 300
            model = { A = 1, C = 1, Q = 1, R = 0.01, dt = 0.01, angles.y0 = "rad" }
            channel.data.netem = "delay 20ms 20ms"
            estimator = [{ kind = "kalman" }, { kind = "buffered" }]
            """,
        )
    )
    assert [row["error_p99"] <= np.pi * 1.003 for row in rows] == [True, True]


def test_no_run_of_code_that_may_have_changed_is_reused_and_other_reuse_is_told(write, tmp_path, monkeypatch):
    def rates(kind):
        variants = [{"name": "ours"}, {"name": "own", "sensor": {"trigger": {"kind": kind}}}]
        scenario = {"steps": 100, "model": {"preset": "motor"}}
        experiment = {"runs": 2, "scenario": scenario, "variant": variants}
        result = library.compare(experiment, out=tmp_path / "out", predict=False, workers=1)
        assert len(result["notes"]) == bool(result["reused_runs"])
        return round(result["results"][1]["packets_per_second"]), result["reused_runs"]

    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.chdir(tmp_path)
    write("paced.py", "import pace\ndef rule(model):\n    return lambda silence, d: silence >= pace.EVERY\n")
    for every, reused in ((2, 0), (10, 2)):
        library.register_trigger("paced", lambda model, every=every: lambda silence, d: silence >= every)
        assert rates("paced") == (100 // every, reused)
        write("pace.py", f"EVERY = {every}")
        for module in ("pace", "paced"):
            sys.modules.pop(module, None)
        assert rates("python:paced:rule") == (100 // every, 2)


def test_a_metric_is_given_the_scored_steps_and_names_stay_text_in_latex(write, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    write(
        "own_mse.py",
        "def of(run):\n    return ((run.estimates['buffered'].x - run.truth) ** 2).sum(1).mean()",
    )
    text = (
        "warm_up = 10\n"
        + EXPERIMENT.replace('"retry"', "'[5% \\input{x}'")
        + '\n[metrics]\nown = "python:own_mse:of"'
    )
    for row in library.compare(write("e.toml", text), runs=3, predict=False, workers=1, out=tmp_path)[
        "results"
    ]:
        assert [*row["metrics"]["own"].values()] == pytest.approx(
            [row["mse"], row["mse_low"], row["mse_high"]]
        )
    assert r"{[}5\% \textbackslash{}input\{x\} & " in (tmp_path / "results.tex").read_text()
