"""All three nodes in this process, on the virtual clock."""

from collections.abc import Callable

from farstate.assembly import BUILDERS, CHANNEL, ESTIMATOR, SENSOR, Start
from farstate.launch.outlets import Outlet
from farstate.launch.watcher import Watcher
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK
from runtime.drivers.virtual import VirtualNetwork
from runtime.errors import RunError

_WAKES_BETWEEN_UPDATES = 500


def run_virtual(watcher: Watcher, on_progress: Callable[[], None] = lambda: None) -> None:
    cores = {role: build(watcher.scenario, Start()) for role, build in BUILDERS.items()}
    sensor, estimator = cores[SENSOR], cores[ESTIMATOR]
    watcher.predict()
    watcher.open_folder(patient=True)
    outlet = Outlet(watcher.scenario.model, watcher.out, watcher.note, patient=True)
    destinations = {DATA: estimator, CONTROL_ACK: estimator, DATA_ACK: sensor, CONTROL: sensor}
    network = VirtualNetwork(cores[CHANNEL], [sensor, estimator], destinations, outlet.note)

    def collect_reports() -> None:
        watcher.reports = {role: core.report() for role, core in cores.items()}

    try:
        wakes = 0
        while not (sensor.finished and estimator.finished) and watcher.signal is None and network.advance():
            wakes += 1
            if wakes % _WAKES_BETWEEN_UPDATES == 0:
                collect_reports()
                on_progress()
    except RunError as error:
        watcher.failures.append(str(error))
    finally:
        network.close()
        collect_reports()
        watcher.close_file(outlet.sink)
