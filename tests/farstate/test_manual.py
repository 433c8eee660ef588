"""The manual's tables of keys and options are the code's, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from channel_emulator.delay import DELAYS
from channel_emulator.loss import LOSSES
from channel_emulator.settings import LinkSettings
from estimator_node.control.settings import ControlSettings
from estimator_node.estimators import ESTIMATORS
from estimator_node.fleet.settings import FleetSettings
from estimator_node.scheduling.settings import SCHEDULES
from farstate.experiments.plan import ExperimentSettings
from farstate.scenario.event import ScenarioEvent
from farstate.scenario.expect import Expectation
from farstate.scenario.model import ModelSettings
from farstate.scenario.output import OutputSettings
from farstate.scenario.process import ProcessSettings
from farstate.scenario.recording import RecordingSettings
from farstate.scenario.sections import ScenarioSettings, SensorTable
from farstate.scenario.transport import TransportSettings
from sensor_node.plants.settings import PlantSettings
from sensor_node.triggers import TRIGGERS
from tests.released.surface import commands

ROOT = Path(__file__).parents[2]
PAGES = {page: page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))}


def keys(*sections):
    return {field.alias or name for section in sections for name, field in section.model_fields.items()}


OWN = {"kind", "options"}
KEYS = {
    "the scenario": keys(ScenarioSettings),
    "an experiment": keys(ExperimentSettings),
    "`[model]`": keys(ModelSettings),
    "`[sensor]`": keys(SensorTable),
    "`[channel.data]`": keys(LinkSettings),
    "`[control]`": keys(ControlSettings),
    "`[plant]`": keys(PlantSettings),
    "`[estimator]`": keys(*ESTIMATORS.kinds.values()) | OWN,
    "`[schedule]`": keys(*SCHEDULES.kinds.values()) | OWN,
    "`[event]`": keys(ScenarioEvent) - keys(LinkSettings),
    "`[expect]`": keys(Expectation),
    "`[fleet]`": keys(FleetSettings),
    "`[transport]`": keys(TransportSettings),
    "`[output]`": keys(OutputSettings),
    "`[recording]`": keys(RecordingSettings),
    "`[process]`": keys(ProcessSettings),
}


def rows(heading):
    """Of every table whose first column has this heading: the names in that column, and in the whole row."""
    for table in re.findall(
        rf"^\| {re.escape(heading)} \|.*\n.*\n((?:\|.*\n)+)", "\n".join(PAGES.values()), re.M
    ):
        for row in table.splitlines():
            yield re.findall(r"`([\w-]+)`", row.split("|")[1]), re.findall(r"`([\w-]+)`", row)


def named(heading):
    return [name for first, _ in rows(heading) for name in first]


@pytest.mark.parametrize("section", KEYS)
def test_each_key_has_one_row_and_each_row_a_key(section):
    assert sorted(named(f"Key of {section}")) == sorted(KEYS[section])


@pytest.mark.parametrize(("key", "registry"), [("loss", LOSSES), ("delay", DELAYS), ("trigger", TRIGGERS)])
def test_each_kind_has_a_row_with_its_own_keys(key, registry):
    listed = {kind: {*names} for (kind,), names in rows(f"Kind of `{key}`")}
    assert listed.keys() == registry.kinds.keys()
    for kind, section in registry.kinds.items():
        assert keys(section) - {"max_silence", "correlation"} == listed[kind] - {kind}


def test_each_option_is_in_a_table_and_belongs_to_the_command_that_it_is_under():
    shared = {*named("Option")}
    options = {name: {*each["options"]} for name, each in commands().items()}
    everywhere = shared.union(*(named(f"Option of `{name}`") for name in options))
    assert everywhere == set().union(*options.values())
    for name, own in options.items():
        assert {*named(f"Option of `{name}`")} <= own


def test_each_link_leads_to_a_page_and_a_heading_and_each_page_is_listed():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), (page, target)
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.M)
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert not anchor or anchor in anchors, (page, target, anchor)
        assert page.parent == ROOT or f"({page.relative_to(ROOT)}" in PAGES[ROOT / "README.md"]
