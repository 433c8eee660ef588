"""All three nodes in this process, on the virtual clock."""

import contextlib
import itertools
import pickle
from collections.abc import Callable

from estimator_node.bank import Bank
from farstate.assembly.calibration import claims_of
from farstate.assembly.channel import build_channel
from farstate.assembly.estimator import build_bank, build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from farstate.following.outlets import Outlet
from farstate.following.watcher import Watcher
from farstate.scenario.scenario import Scenario
from runtime.core import CHANNEL, CONTROL_ACK, ESTIMATOR, SENSOR, Core, NodeReport, Notice, reverse, sender_of
from runtime.devices.guard import Guard
from runtime.devices.places import Topic, Udp
from runtime.drivers.virtual import VirtualNetwork
from runtime.errors import InputError, RunError
from runtime.settings.section import Own

_WAKES_BETWEEN_UPDATES = 5000


def run_virtual(
    watcher: Watcher, on_progress: Callable[[], None] = lambda: None, bank: Bank | None = None
) -> None:
    """A `bank` that is fresh from `build_bank` saves designing the estimators again."""
    scenario = watcher.scenario
    _check_that_nothing_is_real(scenario)
    with contextlib.closing(Guard()) if scenario.own_code else contextlib.nullcontext() as guard:
        start = Start(
            tracing=watcher.tracing,
            taping=watcher.records,
            claims=claims_of(scenario),
            guard=guard,
            tells_readings=bool(watcher.readers),
        )
        _run(watcher, start, on_progress, bank)


def pickled_bank(scenario: Scenario) -> bytes | None:
    """To load a fresh `bank` from, for each of many runs. None if the user's code prevents that."""
    if any(isinstance(each, Own) for each in scenario.estimators.values()):  # it may not be copied
        return None
    bank = build_bank(scenario, scenario.steps, acknowledged=CONTROL_ACK in scenario.links)
    try:
        return pickle.dumps(bank)
    except pickle.PicklingError:  # its name alone does not find a function of the model
        return None


def _run(watcher: Watcher, start: Start, on_progress: Callable[[], None], bank: Bank | None) -> None:
    scenario = watcher.scenario
    sensor, channel = build_sensor(scenario, start), build_channel(scenario, start)
    estimator = build_estimator(scenario, start, bank)
    cores: dict[str, Core[NodeReport]] = {SENSOR: sensor, CHANNEL: channel, ESTIMATOR: estimator}
    watcher.predict()
    watcher.open_files(patient=True, live=False)
    outlet = Outlet(scenario, watcher.out, watcher.note, patient=True)
    if any(isinstance(output.to, Udp | Topic) for output in scenario.settings.output):
        watcher.note(Notice("outputs on the network are left out on the virtual clock"))
    destinations = {link: cores[sender_of(reverse(link))] for link in scenario.lanes}
    network = VirtualNetwork(channel, [sensor, estimator], destinations, outlet.note)

    def collect_reports() -> None:
        watcher.reports |= {role: core.report() for role, core in cores.items()}

    def advance_to_the_end() -> None:
        for wakes in itertools.count(1):
            is_over = (
                (sensor.finished and estimator.finished)
                or watcher.signal
                or watcher.is_decided
                or outlet.unread
            )
            if is_over or not network.advance():
                break
            if wakes % _WAKES_BETWEEN_UPDATES == 0:
                collect_reports()
                on_progress()

    try:
        if start.guard:
            start.guard.host(advance_to_the_end)
        else:
            advance_to_the_end()
    except RunError as error:
        watcher.failures.append(str(error))
    finally:
        network.close()
        collect_reports()
        watcher.failures += outlet.close()


def _check_that_nothing_is_real(scenario: Scenario) -> None:
    if scenario.at_ip_level:
        raise InputError(f"{scenario.path}: the IP level needs the kernel's own clock; leave out --virtual")
    if scenario.has_devices:
        raise InputError(
            f"{scenario.path}: a real device or program cannot follow a virtual clock; leave out --virtual"
        )
