"""The table of features, against the manual and against what scenarios really do."""

from pathlib import Path

import pytest

from estimator_node.estimators import ESTIMATORS
from farstate.assembly.nodes import check_nodes
from runtime.errors import InputError
from runtime.features import CLASHES, OWN, TAKEN_BY, Feature
from tests.rigs.virtual import scenario

PLANT = (
    "model.A = [[0.9, 0], [0, 0.5]]\nmodel.B = [1, 1]\nmodel.C = [[1, 0], [0, 1]]\nmodel.Q = 1\nmodel.R = 1\n"
)
USING = {
    Feature.CORRELATED_NOISE: "model.N = [[0.1, 0], [0, 0]]",
    Feature.ANGLES: 'model.angles = { y0 = "rad" }',
    Feature.DYNAMICS: 'model.dynamics = "python:featured:f"\nmodel.x0 = [0, 0]\nmodel.inputs = ["u"]',
    Feature.MEASUREMENT: 'model.measurement = "python:featured:h"\nmodel.outputs = ["y0", "y1"]',
    Feature.NO_PRIOR: 'model.P0 = "unknown"',
    Feature.FEEDTHROUGH: "model.D = [1, 0]",
    Feature.DRIFT: "model.drift = 1",
    Feature.WANDER: 'model.wander = { variance = 1, time = "3s" }',
    Feature.RESOLUTION: "model.resolution = 5",
    Feature.JUMPS: "model.jumps = { rate = 0.01, variance = 100 }",
    Feature.OUTLIERS: "model.outliers = { chance = 0.01, variance = 100 }",
    Feature.STD: 'sensor.std = { y0 = "accuracy" }',
    Feature.SEVERAL_SENSORS: 'sensor = [{ outputs = ["y0"] }, { outputs = ["y1"] }]',
    Feature.FUSION: 'sensor = [{ outputs = ["y0"], send = "estimate" }, { outputs = ["y1"] }]',
    Feature.DAMPING: "estimator.damp_outliers = true",
    Feature.CONTROL: "control.constant = 1",
}


def manual_row(feature):
    kinds = TAKEN_BY[feature]
    every = {*kinds} == {*ESTIMATORS.kinds, OWN}
    takers = "Every estimator" if every else ", ".join(k if k == OWN else f"`{k}`" for k in kinds)
    clashing = [other for pair in CLASHES if feature in pair for other in pair if other != feature]
    return f"| {feature} | {takers} | {'; '.join(each.partition(' (')[0] for each in clashing)} |"


def build(write, kind, *features):
    folder = write("featured.py", "def f(x, u): return 0.5 * x + u\ndef h(x): return x + 0.1 * x**3").parent
    replaced = {Feature.DYNAMICS: ("model.A", "model.B"), Feature.MEASUREMENT: ("model.C",)}
    gone = tuple(key for feature in features for key in replaced.get(feature, ()))
    lines = [line for line in PLANT.splitlines() if not line.startswith(gone)]
    lines += [*map(USING.get, features), f'estimator.kind = "{kind}"']
    several = {Feature.SEVERAL_SENSORS, Feature.FUSION} & {*features}
    if several and Feature.STD in features:
        lines.remove(USING[Feature.STD])
        lines = [line.replace('["y1"] }', '["y1"], std = { y1 = "accuracy" } }') for line in lines]
    if kind == "bounded" and not several and Feature.STD not in features:
        lines.append("sensor.window = 4")
    if kind == "smart" and not several:
        lines.append('sensor.send = "estimate"')
    check_nodes(scenario("\n".join(lines), folder))


def test_the_manual_has_the_same_table():
    manual = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
    table = manual.partition("| Feature | Is taken by | Cannot be combined with |\n|---|---|---|\n")[2]
    assert table.partition("\n\n")[0].splitlines() == [*map(manual_row, Feature)]


@pytest.mark.parametrize("kind", ESTIMATORS.kinds)
def test_a_scenario_is_refused_by_name_exactly_where_the_table_says(kind, write):
    assert {*USING} == {*Feature} - {Feature.FLEET}
    for feature in USING:
        if kind in TAKEN_BY[feature]:
            build(write, kind, feature)
        else:
            with pytest.raises(InputError) as refusal:
                build(write, kind, feature)
            assert feature in str(refusal.value)


@pytest.mark.parametrize("pair", [pair for pair in CLASHES if Feature.FLEET not in pair])
def test_a_pair_that_clashes_is_refused_with_both_names(pair, write):
    with pytest.raises(InputError) as refusal:
        build(write, "buffered", *pair)
    assert "{} cannot be combined with {}".format(*pair) in str(refusal.value)
