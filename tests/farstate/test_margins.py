"""`farstate margin`, against closed forms and against values from a separate simulation."""

import json
import math
import tomllib

import pytest

import farstate
from farstate import examples
from farstate.examples.ball_beam import BallBeam, Pid
from tests.rigs import processes
from tests.rigs.loops import Integrator, Proportional, integrator

OWN = {"plant": Integrator, "controller": Proportional, "workers": 1}
BOUNDED = {"signal": "truth.x", "min": -2, "max": 4}


def perfect_beam(**options):
    document = tomllib.loads(examples.path("ball-beam").read_text()) | {"channel": {}}
    return farstate.margin(document, plant=BallBeam, controller=Pid, workers=1, **options)["margins"]


@pytest.mark.parametrize("ours", [False, True])
def test_an_integrator_takes_the_delay_that_theory_allows(ours):
    most = max(d for d in range(99) if 2 * math.sin(math.pi / (4 * d + 2)) > 0.1)
    document = integrator({"A": 1, "B": 1, "C": 1, "Q": 1e-8, "R": 1e-14, "P0": 1e-8} if ours else {})
    document |= {"steps": 1200, "expect": {"signal": "truth.x", "min": -0.8, "max": 2.8}}
    document["control"] |= {"gain": 0.1, "play": "newest"} if ours else {}
    found = farstate.margin(document, vary="delay", link="control", runs=1, **{"workers": 1} if ours else OWN)
    assert (
        (found["margins"]["delay"]["passes"], found["margins"]["delay"]["fails"])
        == (most, most + 1)
        == (15, 16)
    )


@pytest.mark.parametrize(("link", "steps"), [("control", 8), ("data", 8), ((), 4)])
def test_the_beam_takes_eight_steps_round_the_loop(link, steps):
    delay = perfect_beam(vary="delay", link=link, runs=2)["delay"]
    assert (delay["passes"], delay["fails"]) == pytest.approx((0.02 * steps, 0.02 * (steps + 1)))


def test_its_worst_outage_is_just_after_the_set_point_moves():
    outage = perfect_beam(vary="outage", runs=2, steps=520)["outage"]
    assert 0.36 <= outage["passes"] < outage["fails"] <= 0.40 and 2.0 <= outage["at"] <= 2.2


def test_a_failure_is_found_below_levels_that_pass():
    class Fussy(Proportional):
        def act(self, seen):
            return 1 if seen.age[0] == 5 else 0

    found = farstate.margin(
        integrator({}) | {"expect": BOUNDED}, vary="delay", link="data", **OWN | {"controller": Fussy}
    )
    assert (found["margins"]["delay"]["passes"], found["margins"]["delay"]["fails"]) == (4, 5)
    assert found["least_share"] == pytest.approx(0.05 ** (1 / 20))


@pytest.mark.parametrize(("shortest", "longest"), [(2, 2), (30, 36)])
def test_a_short_outage_that_fails_is_found_below_long_ones_that_pass(shortest, longest):
    class Watchdog(Proportional):
        silence = 0

        def act(self, seen):
            was, self.silence = self.silence, seen.age[0]
            return 9 * (self.silence == 0 and shortest <= was <= longest)

    document = integrator({}) | {"steps": 120, "expect": BOUNDED}
    found = farstate.margin(document, vary="outage", link="data", runs=1, **OWN | {"controller": Watchdog})
    assert found["margins"]["outage"]["passes"] == shortest - 1


def test_with_a_required_margin_it_is_found_too_though_few_moments_fail():
    class Watchdog(Proportional):
        silence = 0

        def act(self, seen):
            was, self.silence = self.silence, seen.age[0]
            return 9 * (self.silence == 0 and was == 4 and 80 <= seen.step < 92)

    expect = [BOUNDED, {"value": "margins.outage.passes", "min": 20}]
    document = integrator({}) | {"steps": 120, "expect": expect}
    found = farstate.margin(document, vary="outage", link="data", runs=1, **OWN | {"controller": Watchdog})
    assert found["margins"]["outage"]["passes"] == 3


def test_an_outage_is_tried_where_the_plant_itself_is_disturbed():
    moment = 361

    class Pushed(Integrator):
        step = 0

        def advance(self, u):
            self.step += 1
            super().advance(u + (moment <= self.step < moment + 6))

    document = integrator({}) | {"steps": 400, "control": {"reference": {"x": 0}}}
    document["expect"] = {"signal": "truth.x", "min": -3.5, "max": 3.5}
    own = {"plant": Pushed, "controller": lambda dt: Proportional(dt, 0.5)}

    def fails(at, length):
        event = {"at": at, "duration": length, "cut": True}
        return not farstate.run(document | {"event": event}, virtual=True, steps=moment + 30, **own).passed

    least = next(n for n in range(1, 9) if any(fails(at, n) for at in range(moment - 3, moment + 8)))
    assert farstate.margin(document, vary="outage", runs=1, **own)["margins"]["outage"]["fails"] == least


def test_a_required_outage_margin_is_tried_at_every_moment_of_a_short_run():
    class Fussy(Proportional):
        def act(self, seen):
            return 9 * (seen.step == 39 and seen.age[0] == 2)

    expect = [BOUNDED, {"value": "margins.outage.passes", "min": 4}]
    document = integrator({}) | {"steps": 64, "expect": expect}
    found = farstate.margin(document, vary="outage", link="data", runs=1, **OWN | {"controller": Fussy})
    assert not found["passed"] and found["margins"]["outage"]["fails"] == 2


def test_what_never_fails_says_so_and_what_always_does_has_no_margin():
    idle = OWN | {"controller": lambda dt: Proportional(dt, 0), "runs": 2, "steps": 20}
    found = farstate.margin(integrator({}) | {"expect": BOUNDED}, **idle)
    assert [(each["passes"], each["fails"]) for each in found["margins"].values()] == [
        (10, None),
        (10, None),
        (0.98, None),
        (10, None),
    ]
    found = farstate.margin(integrator({}) | {"expect": BOUNDED | {"min": 1}}, **idle)
    assert not found["passed"] and found["margins"]["loss"]["passes"] is None


def test_a_seed_that_fails_already_is_named_and_no_required_margin_is_then_met():
    class Unlucky(Integrator):
        def __init__(self, dt, rng):
            self.state = {"x": 9.0 * (rng.bit_generator.seed_seq.entropy == 3)}

    document = integrator({}) | {"expect": [BOUNDED, {"value": "margins.delay.passes", "min": 1}]}
    found = farstate.margin(document, vary="delay", runs=10, **OWN | {"plant": Unlucky})
    assert found["failing_seeds"] == [3] and found["margins"]["delay"]["passes"] > 1 and not found["passed"]


def test_the_command_checks_a_required_margin_and_each_failure_that_it_writes_fails(write, tmp_path):
    write("mine.py", "from tests.rigs.loops import Integrator, Proportional")
    write("wanted.csv", "time,x\n0,0\n10,1\n")
    text = """
    steps = 100
    model = { dt = 1, outputs = ["x"], inputs = ["u"] }
    plant.use = "python:mine:Integrator"
    control = { use = "python:mine:Proportional", options.g = 0.3, reference.x = "wanted.csv" }
    expect = [{ signal = "truth.x", max = 1.5 }, { value = "margins.delay.passes", min = 9 }]
    """
    path, out = write("s.toml", text), tmp_path / "deep/out"
    assert "checked by `farstate margin`" in processes.farstate("run", path, "--virtual").stderr
    found = json.loads(
        processes.farstate("margin", path, "--runs", 3, "--out", out, "--json", status=3).stdout
    )
    alone = farstate.margin(path, runs=3, workers=1)
    for fault, margin in found["margins"].items():
        assert margin | {"tried": 0} == alone["margins"][fault] | {"tried": 0}
        assert (
            "FAILED" in processes.farstate("run", out / f"fails-{fault}.toml", "--virtual", status=3).stdout
        )
    assert (out / "margins.svg").exists() and not found["expectations"][0]["holds"]


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"expect": []}, {}, "needs an"),
        ({}, {"vary": "delay,los"}, "did you mean 'loss'"),
        ({}, {"link": "controll"}, "did you mean 'control'"),
        ({"expect": {"value": "margins.delay", "min": 1}}, {}, "margins.delay.passes"),
        ({"control": {"use": "udp://127.0.0.1:9"}}, {"controller": None}, "use Python or an FMU"),
    ],
)
def test_a_mistake_is_told_before_the_first_run(change, options, words):
    with pytest.raises(farstate.InputError, match=words):
        farstate.margin(integrator({}) | {"expect": BOUNDED} | change, **OWN | options)


@pytest.mark.parametrize(("fault", "least"), [("delay", "4.3s"), ("loss", "12%")])
def test_a_required_margin_between_two_levels_is_itself_tried(fault, least):
    class Fussy(Proportional):
        def act(self, seen):
            return 9 * (fault == "delay" and seen.age[0] == 5)

    expect = [BOUNDED, {"value": f"margins.{fault}.passes", "min": least}]
    document, own = integrator({}) | {"expect": expect, "steps": 20}, OWN | {"controller": Fussy}
    found = farstate.margin(document, vary=fault, link="data", runs=1, **own)
    assert found["passed"] and {4.3, 0.12} & {each["level"] for each in found["margins"][fault]["tried"]}


def test_a_failure_that_no_file_can_name_is_described_and_a_window_past_the_end_is_warned_of(
    tmp_path, caplog
):
    document = integrator({}) | {"steps": 40, "expect": BOUNDED | {"max": 1.2, "to": 90}}
    own = {"plant": Integrator, "controller": lambda dt: Proportional(dt, 0.3)}
    assert farstate.run(document, virtual=True, **own).passed
    assert "expect[1] is checked only up to 40 s" in caplog.text
    farstate.margin(document, vary="delay", runs=1, out=tmp_path, **own)
    assert "fails-delay.toml is not written" in caplog.text and "'add': {'delay'" in caplog.text


def test_a_required_margin_is_searched_whatever_is_varied_and_one_beyond_the_search_is_refused():
    def found(least):
        expect = [BOUNDED, {"value": "margins.delay.passes", "min": least}]
        return farstate.margin(integrator({}) | {"expect": expect}, vary="loss", **OWN | {"runs": 1})

    assert [each["holds"] for each in found("1min")["expectations"]] == [False]
    with pytest.raises(farstate.InputError, match="goes up to 100, so it cannot show at least 101"):
        found(101)


LEAKY = """
import random
from tests.rigs.loops import Integrator, Proportional

class Mine(Proportional):
    kept = 0

    def act(self, seen):
        {mark}
        return None if (u := super().act(seen)) is None else u + 1e-3 * Mine.kept
"""


@pytest.mark.parametrize(
    ("mark", "workers"),
    [
        ("Mine.kept += 1e-3", 2),
        ("Mine.kept = random.SystemRandom().random()", 1),
        ("Mine.kept |= int(seen.age[0] == 5)", 1),  # only an added delay sets it
        ("if seen.age[0] == 2 and not hasattr(Mine, 'once'): Mine.once = 1; return 0.5", 1),
    ],
)
def test_code_that_does_not_repeat_a_run_gets_no_margin(mark, workers, write, tmp_path):
    write(f"{tmp_path.name}.py", LEAKY.format(mark=mark))
    document = integrator({}) | {"steps": 40, "expect": BOUNDED}
    document["plant"] = {"use": f"python:{tmp_path}/{tmp_path.name}:Integrator"}
    document["control"]["use"] = f"python:{tmp_path}/{tmp_path.name}:Mine"
    with pytest.raises(farstate.RunError, match="static or a global"):
        farstate.margin(document, vary="delay", runs=2, workers=workers)


@pytest.mark.parametrize(("mark", "warns"), [("Mine.kept += 1e-3", True), ("", False)])
def test_compare_warns_of_such_code(mark, warns, write, tmp_path, caplog):
    write(f"leaky{warns}.py", LEAKY.format(mark=mark))
    document = integrator({}) | {"steps": 40, "plant": {"use": f"python:{tmp_path}/leaky{warns}:Integrator"}}
    document["control"]["use"] = f"python:{tmp_path}/leaky{warns}:Mine"
    found = farstate.compare({"scenario": document, "runs": 3, "warm_up": 0}, workers=1)
    assert ("static or a global" in caplog.text) == warns and len(found["results"]) == 1
