"""`run`, `demo` and `init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate import examples
from farstate.cli import options, terminal
from farstate.cli.ending import check_standard_output, conclude
from farstate.cli.figures import table
from farstate.cli.progress import progress
from farstate.launch.supervisor import run_processes
from farstate.launch.virtual import run_virtual
from farstate.launch.watcher import Watcher, on_stop_signal
from farstate.scenario import load_scenario
from runtime.devices.places import Stream
from runtime.errors import InputError


def run(
    scenario: options.ScenarioFile,
    steps: options.Steps = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    virtual: options.Virtual = False,
    transport: options.Transport = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run all three nodes on this machine, and summarise."""
    loaded = load_scenario(scenario, speed=speed, steps=steps, seed=seed, transport=transport)
    check_standard_output(loaded, as_json)
    watcher = Watcher(loaded, out, terminal.warn)
    if loaded.settings.steps is None and not all(isinstance(s.source, Path | Stream) for s in loaded.sensors):
        terminal.say("No steps are set, so this runs until Ctrl-C.")
    with on_stop_signal(watcher.interrupt):
        with progress(watcher) as update:
            (run_virtual if virtual else run_processes)(watcher, update)
        pace = "" if speed == 1 else f" at speed {speed:g}"
        how = f"three processes over {loaded.settings.transport.kind.upper()}{pace}"
        conclude(watcher, "on the virtual clock" if virtual else how, as_json)


def demo(
    example: Annotated[str, Argument(help="Which example; `farstate init` lists them.")] = examples.DEFAULT,
    steps: options.Steps = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    virtual: options.Virtual = False,
    transport: options.Transport = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run a bundled example as three processes, and show the result."""
    terminal.say(examples.description(example))
    run(examples.path(example), steps, seed, speed, virtual, transport, out, as_json)
    terminal.say(f"To make it your own: farstate init {example}")


def init(
    name: Annotated[
        str | None,
        Argument(help="An example's name, or a name for your own file. Leave out to list the examples."),
    ] = None,
    example: Annotated[
        str | None, Option(metavar="NAME", help="The example to start from, if NAME is not one.")
    ] = None,
) -> None:
    """Write a commented scenario, NAME.toml, from a bundled example."""
    if name is None and example is None:
        rows = [(entry, examples.description(entry)) for entry in examples.names()]
        terminal.show(table(("Example", "What it shows"), rows, words=(0, 1)))
        return
    target = Path(f"{(name or example or '').removesuffix('.toml')}.toml")
    example = example or (target.stem if target.stem in examples.names() else examples.DEFAULT)
    text = examples.path(example).read_text(encoding="utf-8")
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{target} already exists; give another name, as in: farstate init mine --example {example}"
        ) from None
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror}") from None
    terminal.say(f"Wrote {target} from the example {example!r}. Next: farstate run {target}")
