"""Sections of a scenario that are each sound, and make no sense together."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from estimator_node.control.settings import ControlSettings
from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.scheduling.settings import MaxError, ScheduleSettings
from estimator_node.sinks.streams import STREAM
from farstate.scenario.sections import ScenarioSettings, SensorTable
from farstate.scenario.transport import TransportSettings
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK
from runtime.devices.places import Serial, Stream, Topic, Udp, real_place
from runtime.errors import InputError, located, suggest
from runtime.features import OWN, Feature, check_taken, taken_by
from runtime.model.model import Model
from runtime.settings.section import Own
from sensor_node.settings import SensorSettings


def features_of(model: Model, settings: ScenarioSettings) -> frozenset[Feature]:
    """Those that every estimator must take."""
    several, smart = len(settings.sensor) > 1, any(sensor.send == "estimate" for sensor in settings.sensor)
    uses = {
        Feature.STD: any(sensor.std for sensor in settings.sensor),
        Feature.SEVERAL_SENSORS: several and not smart,
        Feature.FUSION: several and smart,
        Feature.CONTROL: settings.control,
    }
    return model.features | {feature for feature, used in uses.items() if used}


def check_bare(settings: ScenarioSettings) -> None:
    control, sensors = settings.control, settings.sensor
    needs = {
        "a simulated plant": sensors[0].simulated and not (settings.plant or (control and control.use)),
        "an estimator": "estimator" in settings.model_fields_set
        or not (control or settings.plant or settings.expect),
        "a fleet": settings.fleet,
        "a controller of ours": control and (control.has_feedback or isinstance(control.source, Udp)),
        "a smart sensor": any(each.send == "estimate" or each.trigger.watches_error for each in sensors),
    }
    for purpose in (purpose for purpose, is_needed in needs.items() if is_needed):
        raise InputError(f"model: A: missing; {purpose} needs a preset, or A, C, Q and R")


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
            if sensor.shares_source_with(other) and (sensor.format, _baud(sensor.source)) != (
                other.format,
                _baud(other.source),
            ):
                raise InputError(f"{pair} read the same source; give them the same format and baud")
            if sensor.keep and sensor.keep == other.keep:
                raise InputError(f"{pair} keep the same file; give each its own")
            if sensor.truth and other.truth:
                raise InputError(f"{pair} both have a truth; keep one")


def _baud(place: object) -> int | None:
    return place.baud if isinstance(place, Serial) else None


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
    control.bounds(model)
    control.weights(model)
    actuator = control.actuator
    for source in (sensor.source for sensor in sensors):
        if isinstance(source, Udp) and source in (actuator, control.source):
            raise InputError(
                f"control: {source.address} is where the sensor listens for readings; use another port"
            )
        same_device = (
            isinstance(source, Serial)
            and isinstance(actuator, Serial)
            and real_place(source) == real_place(actuator)
        )
        if same_device and _baud(source) != _baud(actuator):
            raise InputError(
                "control.actuator: the sensor opens this device at another baud; make them equal"
            )


def check_estimators(
    model: Model,
    estimators: Mapping[str, EstimatorSettings],
    sensors: Sequence[SensorSettings],
    used: frozenset[Feature],
) -> None:
    for name, settings in estimators.items():
        kind = ESTIMATORS.kind_of(settings)
        with located(f"estimator {name!r}"):
            taken = taken_by(OWN if isinstance(settings, Own) else kind)
            check_taken(kind, taken, used & {Feature.SEVERAL_SENSORS, Feature.FUSION})
            takes_both = Feature.FUSION in used or isinstance(settings, Own)
            for send in () if takes_both else {sensor.send for sensor in sensors} - {settings.takes}:
                fitting = next(kind for kind, entry in ESTIMATORS.kinds.items() if entry.takes == send)
                raise InputError(
                    f"{kind} cannot use the {send}s that the sensor sends; "
                    f'set [sensor] send = "{settings.takes}", or use kind = "{fitting}"'
                )
            check_taken(kind, taken, used)
            settings.check(model, sensors[0].window)


def check_fusion(model: Model, settings: ScenarioSettings) -> None:
    others = {
        Feature.FLEET: settings.fleet,
        "a target (Cz)": model.targets,
        "inputs from a log": model.inputs and isinstance(settings.sensor[0].source, Path),
    }
    for other in (other for other, is_used in others.items() if is_used):
        raise InputError(f'{Feature.FUSION} cannot be combined with {other}; set send = "measurement"')


def check_schedule(
    model: Model,
    settings: ScenarioSettings,
    schedule: ScheduleSettings,
    estimators: Mapping[str, EstimatorSettings],
) -> None:
    sensors, first = settings.sensor, next(iter(estimators.values()), None)
    if not schedule.slots < len(sensors):
        raise InputError(f"it needs more sensors than slots; found {len(sensors)} and {schedule.slots}")
    if schedule.slots > (settings.channel.data.slots or schedule.slots):
        raise InputError("it grants more slots than channel.data has, so every packet would collide")
    others = {
        "a model without matrices": first is None,
        "a fleet": settings.fleet,
        "transport.one_way": settings.transport.one_way,
        "retries, which would take another's slot": any(sensor.retries for sensor in sensors),
        "a trigger's phase": any(not sensor.trigger.sends_first for sensor in sensors),
        "live readings that have a time or a latency": any(sensor.is_backdated for sensor in sensors),
    }
    for other in (other for other, is_used in others.items() if is_used):
        raise InputError(f"it cannot be combined with {other}")
    is_exact = first and ESTIMATORS.kind_of(first) in ("kalman", "buffered", "smart")
    if isinstance(schedule, MaxError) and not (is_exact and model.is_linear):
        raise InputError(
            "max-error needs a linear model, and kalman, buffered or smart as the first estimator"
        )


def check_outputs(settings: ScenarioSettings, estimators: Collection[str]) -> None:
    outputs, transport = settings.output, settings.transport
    if any(isinstance(sensor.source, Topic) for sensor in settings.sensor) and transport.broker is None:
        raise InputError("sensor.source: a topic needs a broker; set transport.broker")
    for index, output in enumerate(outputs):
        if output.estimator is not None and output.estimator not in estimators:
            raise InputError(
                f"output: no estimator {output.estimator!r}; {suggest(output.estimator, estimators)}"
            )
        states = settings.model.built.states
        for name in (name for name in (*output.unit, *output.device_class) if name not in states):
            raise InputError(f"output: the model has no state {name!r}; {suggest(name, states)}")
        if STREAM in str(output.to) and not settings.fleet:
            raise InputError(f"output: {STREAM} is for a fleet; add [fleet], and use `farstate fleet`")
        if output.discovery and output.estimator is None and len(estimators) > 1:
            raise InputError("output: with discovery, name the estimator whose rows it carries")
        if isinstance(output.to, Topic) and transport.kind != "mqtt" and transport.broker is None:
            raise InputError("output: a topic needs a broker; set transport.broker")
        if isinstance(output.to, Path | Stream) and any(output.to == other.to for other in outputs[:index]):
            raise InputError("output: two write to the same place; keep one")


def check_payload(settings: ScenarioSettings) -> None:
    """Nothing can go back to such a device, and its messages give only packets."""
    sensor = settings.sensor[0]
    others = {
        "several sensors": len(settings.sensor) > 1,
        "[control]": settings.control,
        "ack, since nothing goes back to the device": sensor.ack,
        "time, since its packets are dated by their arrival": sensor.time and sensor.live,
        "format, since its messages are JSON": sensor.format not in (None, "json"),
        'report = "change"': sensor.report == "change",
    }
    for other in (other for other, is_used in others.items() if is_used):
        raise InputError(f"sensor.payload cannot be combined with {other}")


def check_sizes(largest: Iterable[int], transport: TransportSettings) -> None:
    if (size := max(largest)) > transport.max_datagram:
        raise InputError(
            f"a packet may take {size:,} bytes, and transport.max_datagram is {transport.max_datagram:,}; "
            "send less, or raise that and accept that IP will split packets"
        )


def check_bench(settings: ScenarioSettings, sensors: Sequence[SensorTable], links: Collection[str]) -> None:
    if settings.plant and not sensors[0].simulated:
        raise InputError("plant: the sensor already has a source; keep one of the two")
    own = [link for sensor in sensors for link in (sensor.channel.data, sensor.channel.data_ack) if link]
    if any(link.shared for link in (*own, settings.channel.control, settings.channel.control_ack)):
        raise InputError("shared is for [channel.data] and [channel.data_ack], which several sensors use")
    channel = settings.channel
    others = [*own, channel.data_ack, channel.control, channel.control_ack]
    if any(link.slots for link in others) or (channel.data.slots and not channel.data.shared):
        raise InputError("slots is for [channel.data], with shared = true")
    kinds = [DATA, DATA_ACK, *(link for link in (CONTROL, CONTROL_ACK) if link in links)]
    alone = [
        kind
        for kind in kinds[:2]
        if not getattr(settings.channel, kind).shared and settings.channel.level != "ip"
    ]
    known = [*kinds, *(f"{kind}/{sensor.name}" for kind in alone for sensor in sensors)]
    model = settings.model.built
    for number, event in enumerate(settings.event, start=1):
        for key, name, names in (
            ("output", event.output, model.outputs),
            ("input", event.input, model.inputs),
        ):
            if name is not None and name not in names:
                raise InputError(
                    f"event[{number}].{key}: the model has no {key} {name!r}; {suggest(name, names)}"
                )
        if event.input and not settings.control:
            raise InputError(f"event[{number}].input: there is no actuator without [control]")
        for name in (name for name in event.link or () if name not in known):
            raise InputError(
                f"event[{number}].link: this scenario has no link {name!r}; {suggest(name, known)}"
            )


def check_ip_level(settings: ScenarioSettings, links: Collection[str], speed: float) -> None:
    control, channel = settings.control, settings.channel
    places: list[object] = [*(s.source for s in settings.sensor), *(output.to for output in settings.output)]
    places += (
        [control.source, control.actuator, control.reference and control.reference.live] if control else []
    )
    places += [each.use for each in (settings.plant, control) if each]
    if settings.transport.broker or any(isinstance(place, Udp | Topic) for place in places):
        raise InputError("the nodes are on a network of their own, and can reach no broker or udp:// address")
    if channel.data.slots:
        raise InputError("slots counts the sensors' own packets, which this level does not see; remove it")
    if speed != 1:
        raise InputError("the kernel's timers do not follow --speed; leave that out")
    if any(sensor.channel.model_fields_set for sensor in settings.sensor):
        raise InputError("all sensors share one link; remove their own")
    for link, carrier in ((CONTROL, DATA_ACK), (CONTROL_ACK, DATA)):
        if link in links and getattr(channel, link) != getattr(channel, carrier):
            raise InputError(f"{link} travels with {carrier}; give channel.{link} the same settings")
        if link in links and any(e.link and (link in e.link) != (carrier in e.link) for e in settings.event):
            raise InputError(f"{link} travels with {carrier}, so an event must name both or neither")


def idle_links(model: Model, settings: ScenarioSettings) -> Iterator[str]:
    """A warning for each link that is impaired, but carries nothing. One file may serve several set-ups."""
    control, channel, reasons = settings.control, settings.channel, {}
    if control is None:
        lack = "there is no [control]" if model.inputs else "the model has no inputs (B)"
        reasons = dict.fromkeys((CONTROL, CONTROL_ACK), lack)
        if (
            model.inputs and not settings.sensor[0].simulated
        ):  # it gives the chance that a logged input was lost
            del reasons[CONTROL]
    elif not control.ack:
        reasons[CONTROL_ACK] = "control.ack is false"
    elif settings.model.is_bare and "ack" not in control.model_fields_set:
        reasons[CONTROL_ACK] = "without matrices nothing is acknowledged"
    is_answered = settings.schedule or any(sensor.ack for sensor in settings.sensor)
    if channel.level != "ip" and not settings.transport.channel and not is_answered:
        reasons[DATA_ACK] = "no sensor has ack = true"
    for link, reason in reasons.items():
        if getattr(channel, link).model_fields_set:
            yield f"channel.{link} carries nothing, since {reason}"


def idle_spans(model: Model, settings: ScenarioSettings) -> Iterator[str]:
    """A warning for each event that the run misses, and each expectation that outlasts it."""
    end = (settings.steps or math.inf) * model.dt
    for number, event in enumerate(settings.event, start=1):
        start, stop = event.span(model.dt)
        if start >= min(end, stop):
            yield f"event[{number}] covers no step of the run; check its at and its duration"
    for number, check in enumerate(settings.expect, start=1):
        if check.start < end and (check.to or 0) > end + model.dt:
            yield (
                f"expect[{number}] is checked only up to {end:g} s, where the run ends; "
                "check its to and steps"
            )


def idle_sensor_keys(sensors: Sequence[SensorTable]) -> Iterator[str]:
    for sensor in sensors:
        for key in ("latency", "report", "payload"):
            if sensor.simulated and key in sensor.model_fields_set:
                yield f"sensor.{key} is for a real device, and does nothing to a simulated one"
    for sensor in sensors:
        if sensor.live:
            yield from sensor.doubts()
