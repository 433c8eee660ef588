"""Sections of a scenario that are each sound, and make no sense together."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from estimator_node.controller import ControlSettings
from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.sinks.settings import OutputSettings
from runtime.devices.places import Serial, Stream, Topic, Udp
from runtime.errors import InputError, located, suggest
from runtime.model.model import Model
from runtime.scenario.transport import TransportSettings
from sensor_node.sender import packet_bytes
from sensor_node.settings import SensorSettings


def check_sensors(model: Model, sensors: Sequence[SensorSettings]) -> None:
    for index, sensor in enumerate(sensors):
        sensor.check_against(model)
        for other in sensors[:index]:
            pair = f"the sensors {other.name!r} and {sensor.name!r}"
            for output in model.outputs:
                if sensor.measures(output) and other.measures(output):
                    raise InputError(
                        f"{pair} both measure {output!r}; list each one's outputs, with a row of C for each"
                    )
            if sensor.simulated != other.simulated:
                raise InputError(
                    f"of {pair}, one is simulated and one is real; they must watch the same plant"
                )
            if sensor.source == other.source and isinstance(sensor.source, Stream | Serial | Udp):
                raise InputError(f"{pair} read the same source; make them one sensor, or give each its own")
            if sensor.truth and other.truth:
                raise InputError(f"{pair} both have a truth; keep one")


def check_control(
    model: Model, control: ControlSettings | None, deadline: float, sensors: Sequence[SensorSettings]
) -> None:
    if control is None:
        return
    if not model.inputs:
        raise InputError("control: the model has no inputs; give it B, or remove [control]")
    if deadline >= model.dt:
        raise InputError(
            f"deadline: expected less than dt = {model.dt:g} s, so that an input can arrive "
            f"before the next step; found {deadline:g} s"
        )
    actuator = control.actuator
    for source in (sensor.source for sensor in sensors):
        if isinstance(source, Udp) and source in (actuator, control.source):
            raise InputError(
                f"control: {source.address} is where the sensor listens for readings; use another port"
            )
        same_device = (
            isinstance(source, Serial) and isinstance(actuator, Serial) and source.device == actuator.device
        )
        if same_device and source != actuator:
            raise InputError(
                "control.actuator: the sensor opens this device at another baud; make them equal"
            )


def check_estimators(
    model: Model, estimators: Mapping[str, EstimatorSettings], sensors: Sequence[SensorSettings]
) -> None:
    for name, settings in estimators.items():
        kind = ESTIMATORS.kind_of(settings)
        with located(f"estimator {name!r}"):
            if len(sensors) > 1 and not settings.fuses:
                *most, last = (kind for kind, entry in ESTIMATORS.kinds.items() if entry.fuses)
                raise InputError(f"{kind} takes one sensor; with several, use {', '.join(most)} or {last}")
            for send in {sensor.send for sensor in sensors} - {settings.takes}:
                fitting = next(kind for kind, entry in ESTIMATORS.kinds.items() if entry.takes == send)
                raise InputError(
                    f"{kind} cannot use the {send}s that the sensor sends; "
                    f'set [sensor] send = "{settings.takes}"'
                    + f', or use kind = "{fitting}"'
                    * (len(sensors) == 1)
                )
            settings.check(model, sensors[0].window)


def check_outputs(
    outputs: Sequence[OutputSettings], estimators: Collection[str], transport: TransportSettings
) -> None:
    for index, output in enumerate(outputs):
        if output.estimator is not None and output.estimator not in estimators:
            raise InputError(
                f"output: no estimator {output.estimator!r}; {suggest(output.estimator, estimators)}"
            )
        if isinstance(output.to, Topic) and transport.kind != "mqtt" and transport.broker is None:
            raise InputError("output: a topic needs a broker; set transport.broker")
        if isinstance(output.to, Path | Stream) and any(output.to == other.to for other in outputs[:index]):
            raise InputError("output: two write to the same place; keep one")


def check_packets(model: Model, sensors: Sequence[SensorSettings], transport: TransportSettings) -> None:
    for sensor in sensors:
        size, most = packet_bytes(model, sensor, keyed=transport.keyed, largest=True), transport.max_datagram
        if size > most:
            raise InputError(
                f"a packet may take {size:,} bytes, and transport.max_datagram is {most:,}; "
                "send less, or raise that and accept that IP will split packets"
            )
