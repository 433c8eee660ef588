"""What users' programs can see of farstate, as plain data.

Each `release-*.json` beside this file holds what `surface` found in that release. After a release, add its
file with `python -m tests.released.surface >tests/released/release-VERSION.json`. Never change an old one.
The two releases that both call themselves 0.1.0 go by their commits.
"""

import base64
import inspect
import json
import tempfile
import typing
import zlib
from pathlib import Path

import msgpack
import numpy as np
import typer.main
from mcap.reader import make_reader

import farstate
from channel_emulator.delay import DELAYS
from channel_emulator.loss import LOSSES
from estimator_node.estimators import ESTIMATORS
from farstate import examples
from farstate.cli.app import app
from farstate.experiments.plan import ExperimentSettings
from farstate.scenario.sections import ScenarioSettings
from runtime.model.presets import PRESETS
from runtime.settings.section import Settings
from sensor_node.triggers import TRIGGERS
from tests.rigs.processes import farstate as command
from tests.rigs.processes import summary_of

_PING = "".join(
    f"64 bytes from 127.0.0.1: icmp_seq={n} ttl=64 time={10 + n % 7}.0 ms\n" for n in range(1, 200) if n % 9
)


def commands():
    """Each command's arguments in order, and its options with their defaults."""
    group = typer.main.get_command(app)
    found = {}
    for name, each in {"farstate": group, **group.commands}.items():
        arguments = [p for p in each.params if p.param_type_name == "argument"]
        found[name] = {
            "arguments": {str(place): p.required for place, p in enumerate(arguments)},
            "options": {
                spelling: f"{'flag' if p.is_flag else 'value'}, by default {p.default}"
                for p in each.params
                if p not in arguments
                for spelling in p.opts
            },
        }
    return found


def scenario_keys():
    """Each key of each table, with its default where that is a plain value."""
    kinds = {"estimator": ESTIMATORS, "trigger": TRIGGERS, "loss": LOSSES, "delay": DELAYS}
    return {
        "scenario": _keys(ScenarioSettings),
        "experiment": _keys(ExperimentSettings),
        "presets": PRESETS,
        **{name: {kind: _keys(cls) for kind, cls in each.kinds.items()} for name, each in kinds.items()},
    }


def _keys(section):
    keys = {}
    for name, field in section.model_fields.items():
        parts = list(_parts(field.annotation))
        tables = [part for part in parts if inspect.isclass(part) and issubclass(part, Settings)]
        keys[name] = {
            "required": field.is_required(),
            **({"default": field.default} if isinstance(field.default, int | float | str) else {}),
            **{f"= {word}": True for word in parts if isinstance(word, str)},
            **(_keys(tables[0]) if tables else {}),
        }
    return keys


def _parts(annotation):
    yield annotation
    for inner in typing.get_args(annotation):
        yield from _parts(inner)


def library():
    """Each public name, with the parameters of it and of its public methods."""
    found = {}
    for name in farstate.__all__:
        thing = getattr(farstate, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            found[name] = {base.__name__: True for base in thing.__mro__}
            continue
        found[name] = {"()": _parameters(thing)}
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") or member in ("__aenter__", "__aexit__", "__aiter__"):
                found[name][member] = _parameters(value) if inspect.isroutine(value) else {}
    model = farstate.Model(A=0.5, B=1, C=1, Q=1, R=1)
    for thing in (model, farstate.StaticGainEstimator(model, [0.9]), farstate.BoundedEstimator(model)):
        found[type(thing).__name__] |= {name: {} for name in vars(thing) if not name.startswith("_")}
    return found


def _parameters(function):
    found = {}
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        found[p.name] = {} if p.default is p.empty else {"default": repr(p.default)}
        if p.kind == p.POSITIONAL_OR_KEYWORD:
            found[p.name]["place"] = place
    return found


def scenario_of(name):
    """A bundled example may be improved, but what it was must still give what it gave."""
    released = Path(__file__).with_name(f"{name}.toml")
    return released if released.exists() else examples.path(name)


def run_and_design(name, folder):
    """The library's design is what `farstate design --json` prints, as test_library.py shows."""
    path = scenario_of(name)
    design = json.loads(json.dumps(farstate.design(path), allow_nan=False))
    return summary_of("run", path, "--virtual", "--out", folder, figures=False), design


def example(name, folder):
    return seen_of_example(*run_and_design(name, folder), folder)


def seen_of_example(summary, design, folder):
    """What a bundled scenario sends and scores with its own seed, and the keys of all that is said of it."""
    tables = {file.name: file.read_text().partition("\n")[0] for file in folder.glob("*.csv")}
    return {
        "links": summary["links"],
        "errors": {
            estimator: {key: entry[key] for key in ("mse", "mean_trace", "nis", "used", "rejected")}
            for estimator, entry in summary["estimators"].items()
        },
        "packets": _packets(folder / "recording.mcap"),
        "columns": tables,
        "summary": _shape(summary),
        "design": _shape(design),
    }


def _packets(recording):
    """A checksum of all that is whole in the packets that arrived, and the sum of their floats' sizes.

    Sessions are drawn afresh in each run, and the last digits of a float depend on the processor.
    """
    whole, floats = [], []

    def sort(value):
        if isinstance(value, list):
            whole.append(len(value))
            for item in value:
                sort(item)
        elif isinstance(value, float):
            floats.append(value)
        else:
            whole.append(value)

    with recording.open("rb") as file:
        for _, _, message in make_reader(file).iter_messages(["/datagrams"], log_time_order=False):
            fields = json.loads(message.data)
            payload = base64.b64decode(fields["payload"])
            whole += [fields["clock"], fields["link"], len(payload)]
            if zlib.crc32(payload[:-4]).to_bytes(4) == payload[-4:]:
                contents = msgpack.unpackb(payload[1:-4])
                sort(contents[:3] + contents[4:])
    return {"checksum": zlib.crc32(json.dumps(whole).encode()), "size": float(np.abs(floats).sum())}


def other_results(folder):
    (folder / "ping.txt").write_text(_PING)
    (folder / "log.csv").write_text("encoder\n1\n2\n")
    bound = examples.path("covariance-bound")
    return {
        "fit": _shape(summary_of("fit", folder / "ping.txt")),
        "compare": _shape(
            summary_of("compare", bound, "--runs", 2, "--workers", 1, "--out", folder, figures=False)
        ),
        "results.csv": dict.fromkeys(
            (folder / "results.csv").read_text().partition("\n")[0].split(","), True
        ),
        "filter": command("filter", examples.path("motor"), folder / "log.csv").stdout.partition("\n")[0],
        "examples": dict.fromkeys(examples.names() + examples.experiments(), True),
    }


def _shape(value):
    """The keys alone. Those of a list are those of all its items."""
    if isinstance(value, list):
        return {key: inner for item in value for key, inner in _shape(item).items()}
    return {key: _shape(item) for key, item in value.items()} if isinstance(value, dict) else {}


def surface():
    def in_a_folder(find, *arguments):
        with tempfile.TemporaryDirectory() as folder:
            return find(*arguments, Path(folder))

    return {
        "commands": commands(),
        "scenario_keys": scenario_keys(),
        "library": library(),
        "other_results": in_a_folder(other_results),
        "examples": {name: in_a_folder(example, name) for name in examples.names() if name != "ball-beam"},
    }


if __name__ == "__main__":
    print("{\n" + ",\n".join(f'"{part}": {json.dumps(found)}' for part, found in surface().items()) + "\n}")
