"""How often each sensor sends, which is what the life of its battery depends on."""

import contextlib
import math
from collections import Counter

from farstate.assembly.rehearsal import Rehearsal, has_logs
from farstate.prediction.results import Sending
from farstate.prediction.simulation import can_rehearse
from farstate.prediction.stability import Setting
from runtime.core import DATA, lane
from runtime.errors import RunError
from runtime.settings.section import Own

_SECONDS, _FEWEST, _MOST = 1.0, 1000, 20_000  # of a rehearsal, and its steps


def sending(setting: Setting) -> dict[str, Sending]:
    """By the sensor's name. It is of the steady state, on the links as they are without events."""
    scenario, found, counted = setting.scenario, dict[str, Sending](), None
    for index, (sensor, route) in enumerate(zip(scenario.sensors, setting.routes, strict=True)):
        usual, rate, error = route.habit.usual, None, None
        if usual and usual == route.habit.busiest and not sensor.retries and not has_logs(scenario):
            rate, error = usual.chance / usual.every / scenario.model.dt, 0.0
        else:
            packets, seconds = counted = counted or _counted(setting)
            if seconds and (count := packets[lane(DATA, index)]):
                rate, error = count / seconds, math.sqrt(count) / seconds
        size = scenario.packets.size(index)
        found[sensor.name] = {
            "packets_per_second": rate,
            "packets_per_second_error": error,
            "packet_bytes": size,
            "power": sensor.energy.of(rate, rate * size, 1) if sensor.energy and rate else None,
        }
    return found


def _counted(setting: Setting) -> tuple[Counter[str], float]:
    """The packets of each link, and the seconds in which they were sent; or none."""
    scenario = setting.scenario
    few = scenario.with_first_estimator()
    if can_rehearse(setting) and not isinstance(next(iter(few.estimators.values())), Own):
        logged = has_logs(scenario)
        rehearsal = Rehearsal(few, "logs" if logged else "noisy", scenario.steps if logged else None)
        most = min(max(_SECONDS / rehearsal.seconds_a_step(), _FEWEST), _MOST)
        with contextlib.suppress(RunError):  # the plant has fallen, which the verdict on its loop will tell
            for _ in rehearsal.blocks():
                if rehearsal.steps >= most:
                    sent = {link: counts["sent"] for link, counts in rehearsal.link_counts().items()}
                    return Counter(sent), rehearsal.steps * scenario.model.dt
    return Counter(), 0.0
