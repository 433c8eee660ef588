import pytest
from hypothesis import given
from hypothesis import strategies as st

from channel_emulator.settings import LinkSettings
from runtime.errors import InputError
from runtime.settings.section import validate


def netem(text):
    return validate(LinkSettings, {"netem": text})


@pytest.mark.parametrize(
    ("text", "key", "meaning"),
    [
        ("loss 10%", "loss", {"p": 0.1}),
        ("loss random 0.5", "loss", {"p": 0.005}),
        (
            "loss gemodel 5%",
            "loss",
            {"fail": 0.05, "recover": 0.95, "loss_bad": 1, "loss_good": 0, "start": "good"},
        ),
        (
            "loss gemodel 5 40 70 1",
            "loss",
            {"fail": 0.05, "recover": 0.4, "loss_bad": 0.7, "loss_good": 0.01, "start": "good"},
        ),
        ("loss state 5%", "loss", {"p13": 0.05, "p31": 0.95, "p32": 0, "p23": 1, "p14": 0}),
        ("delay 40ms", "delay", {"value": 0.04}),
        ("delay 40ms 30ms", "delay", {"min": 0.01, "max": 0.07}),
        ("delay 1s 500us distribution normal", "delay", {"mean": 1, "std": 0.0005}),
    ],
)
def test_options_mean_what_they_do_in_netem(text, key, meaning):
    assert getattr(netem(text), key).model_dump(exclude={"correlation"}) == pytest.approx(meaning)


def test_tcs_other_names_are_taken():
    found, usual = netem("latency 5ms drop 1%"), netem("delay 5ms loss 1%")
    assert (found.delay, found.loss) == (usual.delay, usual.loss)


def test_kbit_is_kilobits_and_kbps_kilobytes():
    assert (netem("rate 8kbit").rate, netem("rate 8kbps").rate) == (8000, 64_000)


def test_gemodel_judges_a_packet_by_the_state_before_it_and_loss_state_by_the_one_after():
    for text, first_loss in (("loss gemodel 100% 0%", 0), ("loss state 100% 0%", 1)):
        loss = netem(text).loss
        chain = loss.chain(per_step=False)
        assert loss.first_state(chain) @ chain.loss == first_loss


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("loss 10% 25%", "for bursts use gemodel"),
        ("delay 40", "expected a time with a unit"),
        ("loss 110%", "from 0% to 100%"),
        ("los 10%", "did you mean 'loss'"),
        ("loss", "expected something like"),
        ("reorder 25%", "jitter reorders"),
        ("loss 1% loss 2%", "given twice"),
        ("loss state 60% 10% 0% 100% 60%", "p13 \\+ p14"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        netem(text)


WORDS = [
    "loss",
    "gemodel",
    "state",
    "delay",
    "distribution",
    "normal",
    "rate",
    "limit",
    "corrupt",
    "0",
    "5%",
    "1e999ms",
    "4ms",
    "-1",
    ".",
    "9kbit",
    "1e400",
]


@given(st.text(max_size=20) | st.lists(st.sampled_from(WORDS), max_size=6).map(" ".join))
def test_any_text_gives_settings_or_a_message(text):
    try:
        assert netem(text).netem == text
    except InputError as error:
        assert "expected" in str(error) or str(error).startswith("netem: ")
