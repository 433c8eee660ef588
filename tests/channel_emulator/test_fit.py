import math
import tomllib

import numpy as np
import pytest
from scipy import stats

from channel_emulator.fitting.delays import autocorrelation
from channel_emulator.fitting.fit import fit
from channel_emulator.fitting.losses import fit_losses
from channel_emulator.link import Link
from channel_emulator.settings import LinkSettings
from channel_emulator.trace import Trace
from runtime.core import Datagram
from runtime.errors import InputError
from runtime.settings.section import validate


def emulate(table, count, seed=1):
    """Each packet's delay in seconds, infinite if it was lost."""
    link, delays = Link("data", validate(LinkSettings, table), seed, None), np.full(count, math.inf)
    for index in range(count):
        link.accept(Datagram("data", b"", index), 0)
        for due, datagram in link.release(math.inf):
            delays[datagram.peer] = due / 1e9
    return delays


@pytest.fixture
def fitted(write):
    def fitted(delays, **options):
        rows = "".join(f"{index},{delay * 1000}\n" for index, delay in enumerate(delays) if delay < math.inf)
        return fit(validate(Trace, {"path": str(write("trace.csv", "seq,delay_ms\n" + rows))} | options))

    return fitted


def pasted(report, key="toml"):
    return tomllib.loads(report[key])["channel"]["data"]


@pytest.mark.parametrize(
    "delay",
    [
        {"kind": "fixed", "value": "12ms"},
        {"kind": "uniform", "min": "5ms", "max": "80ms"},
        {"kind": "normal", "mean": "50ms", "std": "8ms"},
        {"kind": "exponential", "min": "5ms", "mean": "30ms"},
        {"kind": "lognormal", "median": "20ms", "sigma": 0.6},
        {"kind": "pareto", "min": "10ms", "shape": 2.5},
        {"kind": "lognormal", "median": "20ms", "sigma": 0.6, "correlation": 0.8},
    ],
)
def test_fit_recovers_what_the_emulator_was_told(fitted, delay):
    table = {"loss": {"kind": "markov", "fail": 0.05, "recover": 0.3}, "delay": delay}
    report = fitted(emulate(table, 20_000))
    for key, value in (("fail", 0.05), ("recover", 0.3)):
        assert report[f"{key}_interval"][0] < value < report[f"{key}_interval"][1] < 1.15 * value
    found, wanted = validate(LinkSettings, pasted(report)), validate(LinkSettings, table)
    assert type(found.delay) is type(wanted.delay)
    assert vars(found.delay) == pytest.approx(vars(wanted.delay), rel=0.05)
    assert report["bursty"]
    assert len(report["misfits"]) == ("correlation" in delay)


def test_intervals_cover_the_truth_and_a_true_chain_is_not_faulted():
    loss = {"loss": {"kind": "markov", "fail": 0.08, "recover": 0.3}}
    fits = [fit_losses(np.isinf(emulate(loss, 800, seed))) for seed in range(100)]
    for key in ("fail", "recover"):
        spans = [each.figures[f"{key}_interval"] for each in fits]
        assert 90 <= sum(low <= loss["loss"][key] <= high for low, high in spans) <= 99
    assert sum(each.misfit is not None for each in fits) <= 1


def test_losses_that_two_states_cannot_give_are_said_to_fit_badly():
    random = np.random.default_rng(1)
    outage, drifting = random.random(5000) < 0.02, random.random(5000) < np.repeat([0.01, 0.05], 2500)
    outage[1000:1060] = True
    hidden = emulate({"loss": {"kind": "markov", "fail": 0.01, "recover": 0.05, "loss_bad": 0.5}}, 5000)
    assert "burst of 6" in fit_losses(outage).misfit
    assert "changes" in fit_losses(drifting).misfit
    assert "more than the packet before" in fit_losses(np.isinf(hidden)).misfit


def test_correlation_sets_that_of_the_scores_and_leaves_the_distribution():
    delays = emulate({"delay": {"kind": "uniform", "max": 1, "correlation": 0.6}}, 30_000)
    assert autocorrelation(stats.norm.ppf(delays)) == pytest.approx(0.6, abs=0.02)
    assert stats.kstest(delays[::20], "uniform").pvalue > 0.01


def test_delays_of_no_family_are_given_as_quantiles(fitted):
    random = np.random.default_rng(1)
    delays = np.where(random.random(5000) < 0.8, 0.01, 0.2) + random.random(5000) / 100
    table = pasted(fitted(delays, scale=0.5))
    assert table["delay"]["kind"] == "quantiles"
    shares = [0.1, 0.5, 0.9, 0.99]
    assert np.quantile(emulate(table, 5000), shares) == pytest.approx(
        np.quantile(delays, shares) / 2, rel=0.03
    )
    model = validate(LinkSettings, table).delay
    assert [model.cdf(model.quantile(share)) for share in shares] == pytest.approx(shares)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        ({"shares": [0, 0.5], "values": [1, 2]}, "rise from 0 to 1"),
        ({"shares": [0, 1], "values": [2, 1]}, "never to fall"),
        ({"shares": [0, 1], "values": [1]}, "a value for each"),
    ],
)
def test_wrong_quantiles_are_refused(delay, message):
    with pytest.raises(InputError, match=message):
        validate(LinkSettings, {"delay": {"kind": "quantiles"} | delay})


@pytest.mark.parametrize(
    ("name", "counts", "median"),
    [
        ("ping_linux.txt", (20, 5, 0), 30),
        ("ping_macos_duplicates.txt", (2, 0, 13), 0.263),
        ("ping_windows.txt", (106, 1, 0), 25),
        ("5g_vehicle.txt", (2042, 0, 0), 28),
    ],
)
def test_real_links_give_their_known_counts_and_replay(real_data, name, counts, median):
    report = fit(validate(Trace, {"path": str(real_data / "links" / name)}))
    assert (report["sent"], report["lost"], report["duplicates"]) == counts
    assert report["delay_ms"]["p50"] == pytest.approx(median)
    replayed = emulate(pasted(report, "replay_toml"), report["sent"])
    assert np.median(replayed[replayed < math.inf]) == pytest.approx(median / 1000)
    assert np.isinf(replayed).sum() == report["lost"]
    if name == "ping_linux.txt":
        assert (np.flatnonzero(np.isinf(replayed)) + 1).tolist() == [4, 11, 13, 14, 17]


def test_the_5g_link_is_said_to_fit_badly_and_its_model_has_its_autocorrelation(real_data):
    report = fit(validate(Trace, {"path": str(real_data / "links/5g_vehicle.txt")}))
    assert "autocorrelation 0.99" in report["misfits"][0]
    assert autocorrelation(emulate(pasted(report), 60_000)) == pytest.approx(0.99, abs=0.006)


def test_two_senders_in_one_file_are_not_passed_off_as_duplicates(write):
    rows = "".join(f"{node},{index},5\n" for index in range(50) for node in "ab")
    report = fit(validate(Trace, {"path": str(write("t.csv", "node,seq,delay_ms\n" + rows))}))
    assert "several senders" in report["misfits"][0] and "duplicate" not in report["channel"]
    assert "ignores 'node'" in report["notes"][0]
