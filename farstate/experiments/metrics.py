"""[metrics]: figures of the user's own, each from a whole run."""

import math
import numbers
from collections.abc import Mapping

from farstate.following.watcher import Watcher
from farstate.scoring.results import Summary
from farstate.scoring.run import Run
from farstate.scoring.track import Signals, Tracks
from runtime.devices.loading import load_function
from runtime.devices.places import Function
from runtime.errors import InputError, RunError


class Metrics:
    """Keeps what a watcher scores, which leaves out the warm-up."""

    def __init__(self, functions: Mapping[str, Function], watcher: Watcher, warm_up: int) -> None:
        scenario, self._warm_up = watcher.scenario, warm_up
        self._functions = {name: load_function(place) for name, place in functions.items()}
        self._tracks = Tracks(scenario.model, scenario.estimators, scenario.steps or 0, warm_up)
        self._signals = Signals(scenario.model, scenario.steps or 0)
        watcher.board.followers.append(self._tracks.follow)
        watcher.readers.append(self._signals.note)

    def of(self, summary: Summary) -> dict[str, float | None]:
        found, steps = dict[str, float | None](), slice(self._warm_up, summary["steps"])
        inputs, readings = self._signals.inputs[steps], self._signals.readings[steps]
        for name, function in self._functions.items():
            try:
                value = function(Run(summary, self._tracks.estimates, self._tracks.truth, inputs, readings))
            except Exception as error:
                raise RunError(f"the metric {name!r} raised {type(error).__name__}: {error}") from error
            if getattr(value, "shape", None) == ():
                value = value.item()
            if not isinstance(value, numbers.Real):
                raise InputError(f"the metric {name!r} must return a number, found {type(value).__name__}")
            found[name] = float(value) if math.isfinite(value) else None
        return found
