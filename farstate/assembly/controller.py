"""Starting a controller of the user's own."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from estimator_node.control.own import OwnController
from estimator_node.control.settings import ControlSettings
from estimator_node.latest import Latest
from farstate.assembly.loop import longest_horizon, loop_of
from farstate.assembly.start import Start
from farstate.scenario.scenario import Scenario
from runtime.devices.loading import load_function
from runtime.devices.own_object import OwnObject
from runtime.devices.places import Factory, Function, Udp
from runtime.errors import InputError, located


def own_controller(
    scenario: Scenario, start: Start, set_points: Sequence[str], latest: Latest
) -> OwnController | None:
    """None where it is not to run: in a replay, a rehearsal, or a check of the scenario."""
    control = scenario.control
    assert control is not None
    if start.rehearsal or start.recorded_plans is not None:
        return None
    with located("control"):
        make = _maker(scenario, control, set_points)
        if control.plays_newest:
            longest = longest_horizon(scenario)
        elif control.horizon == "auto" and scenario.is_bare:
            raise InputError('horizon = "auto" needs a model; give the number of steps in a plan')
        else:
            longest = loop_of(scenario).playback.horizon if control.horizon == "auto" else control.horizon
    if start.dry:
        return None
    guarded = OwnObject(
        f"the controller {control.label}", "control", make, ["act"], control.timeout, start.guard
    )
    return OwnController(guarded, scenario.model, latest, longest, whole=not control.plays_newest)


def _maker(scenario: Scenario, control: ControlSettings, set_points: Sequence[str]) -> Callable[[], Any]:
    model, use = scenario.model, control.use
    if isinstance(use, Function | Factory):
        return functools.partial(load_function(use), model.dt, **control.options)
    from estimator_node.control import adapters

    fields = adapters.field_names(model, set_points, has_estimate=not scenario.is_bare)
    if isinstance(use, Udp):
        from runtime.devices.lockstep import Lockstep

        address, format = use.address, control.format or "json"
        return lambda: adapters.ProgramController(
            Lockstep(address, "control", control.timeout), format, model, fields
        )
    assert isinstance(use, Path)
    return adapters.fmu_controller(use, model, fields, control.names, control.options)
