"""What was released may be added to, and never removed or changed."""

import json
from pathlib import Path

import pytest
from rich.console import Console

from farstate import examples
from farstate.cli import terminal
from farstate.reports.design_view import design_view
from farstate.scenario.scenario import load_scenario
from tests.released import surface

RELEASES = {file.stem: json.loads(file.read_text()) for file in Path(__file__).parent.glob("release-*.json")}
EXAMPLES = sorted({name for parts in RELEASES.values() for name in parts["examples"]} | {*examples.names()})
CORRECTED = {
    # Under a threshold trigger, the covariance was over twice the real error.
    ("release-f783f7b", "smart-sensor"): ["/errors/smart/mean_trace"],
}
"""Results that were wrong in a release."""


def breaks(released, now, where=""):
    if isinstance(released, dict) and (not released or isinstance(now, dict)):
        for key, value in released.items():
            yield from breaks(value, now[key], f"{where}/{key}") if key in now else [f"{where}/{key} is gone"]
    elif json.loads(json.dumps(now)) != (
        pytest.approx(released, rel=1e-7) if isinstance(released, float) else released
    ):
        yield f"{where} was {released!r}, and is {now!r}"


def test_the_guard_allows_additions_and_names_removals_and_changes():
    released = {"a": {"b": 1.0, "c": {}}, "d": "text"}
    assert not list(breaks(released, {"a": {"b": 1 + 1e-12, "c": {"new": 1}}, "d": "text", "e": 2}))
    assert list(breaks(released, {"a": {"b": 1.001}, "d": None})) == [
        "/a/b was 1.0, and is 1.001",
        "/a/c is gone",
        "/d was 'text', and is None",
    ]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("part", ["commands", "scenario_keys", "library"])
def test_released_names_are_kept(release, part):
    assert not list(breaks(RELEASES[release][part], getattr(surface, part)()))


@pytest.mark.parametrize("release", RELEASES)
def test_a_new_parameter_of_a_released_call_has_a_default(release):
    for name, members in surface.library().items():
        for member, parameters in members.items():
            if isinstance(released := RELEASES[release]["library"].get(name, {}).get(member), dict):
                assert all("default" in parameters[new] for new in parameters.keys() - released.keys())


def test_fit_compare_and_filter_keep_their_keys_and_columns(tmp_path):
    now = surface.other_results(tmp_path)
    for release, parts in RELEASES.items():
        assert not list(breaks(parts["other_results"], now)), release


@pytest.mark.parametrize(
    "name", [name for name in EXAMPLES if not load_scenario(examples.path(name)).is_bare]
)
@pytest.mark.usefixtures("rough_curves")
def test_a_bundled_example_runs_shows_a_stable_design_and_keeps_its_packets_errors_and_keys(
    name, tmp_path, capsys
):
    summary, design = surface.run_and_design(name, tmp_path)
    assert summary["steps"] == load_scenario(examples.path(name)).steps
    assert next(iter(summary["estimators"].values()))["used"] > 10
    terminal.show(design_view(name, design), Console(force_terminal=False))
    shown = capsys.readouterr().out
    assert ": stable" in shown and ": unstable" not in shown

    now = surface.seen_of_example(summary, design, tmp_path)
    for release, parts in RELEASES.items():
        found = breaks(parts["examples"].get(name, {}), now)
        assert [change.partition(" ")[0] for change in found] == CORRECTED.get((release, name), []), release
