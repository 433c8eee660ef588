"""The [control] section."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from estimator_node.control.reference import ReferenceSetting
from runtime import limits
from runtime.arrays import Array, covariance, finite, floats, vector, whole
from runtime.devices.formats import Format
from runtime.devices.places import Function, Place, Serial, Udp
from runtime.errors import InputError, located
from runtime.model.model import Model
from runtime.settings.section import Duration, place_among
from runtime.settings.use import UseSettings
from runtime.tables.log import read_log


def _horizon(value: Any) -> int | Literal["auto"]:
    if value == "auto":
        return "auto"
    try:
        return whole("horizon", value, 1, limits.HORIZON)
    except InputError:
        raise InputError(f'expected from 1 to {limits.HORIZON} steps, or "auto", found {value!r}') from None


class ControlSettings(UseSettings):
    """u[k] = -gain x[k], plus what a reference needs, plus a constant, a table's row or an outside
    controller's word. With `use`, the user's own controller decides alone.
    """

    kind: Literal["lqr", "lossy-lqr"] | None = None
    state_weight: Any = 1.0
    input_weight: Any = 1.0
    gain: Any = None
    reference: ReferenceSetting | None = None
    constant: Any = None
    source: Annotated[Place, place_among(Path, Udp)] | None = None
    format: Format | None = None
    hold: Duration = 1.0
    horizon: Annotated[int | Literal["auto"], PlainValidator(_horizon)] = 1
    on_loss: Literal["zero", "hold"] = "zero"
    play: Literal["newest", "planned"] | None = None
    lag: int = Field(default=0, ge=0, le=limits.LAG)
    min: Any = None
    max: Any = None
    ack: bool = True
    actuator: Annotated[Place, place_among(Udp, Serial, Function)] | None = None
    actuator_format: Format = "text"

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        if self.constant is not None and self.source is not None:
            raise InputError("constant and source both set the input; keep one")
        given = self.model_fields_set
        if self.use:
            self.check_use()
            for key in sorted(given & {"kind", "gain", "constant", "source"}):
                raise InputError(f"use and {key} both set the input; keep one")
        else:
            for key in sorted(given & {"options", "names", "timeout"}):
                raise InputError(f"{key} is for a controller of your own; set use")
        if self.plays_newest and self.on_loss == "zero" and "on_loss" in given:
            raise InputError('play = "newest" holds its input; for on_loss = "zero", set play = "planned"')
        if self.plays_newest and not self.use and (self.horizon != 1 or self.kind == "lossy-lqr"):
            raise InputError(
                'play = "newest" is for single inputs that are held; remove horizon and "lossy-lqr"'
            )
        if given & {"hold", *["format"] * (not self.use)} and not isinstance(self.source, Udp):
            raise InputError('format and hold are for an outside controller, with source = "udp://..."')
        if self.kind and self.gain is not None:
            raise InputError(f'kind = "{self.kind}" works out the gain; keep one of the two')
        if self.kind == "lossy-lqr" and self.on_loss == "hold":
            raise InputError(
                'kind = "lossy-lqr" is for lost inputs that become zero; with on_loss = "hold", use "lqr"'
            )
        if self.reference and not self.has_feedback and not self.is_outside:
            raise InputError('a reference needs feedback to follow it; set kind = "lqr", or gain')
        return self

    @property
    def has_feedback(self) -> bool:
        return self.gain is not None or self.kind is not None

    @property
    def is_outside(self) -> bool:
        """Whether the inputs are decided by code that is not ours."""
        return self.use is not None or isinstance(self.source, Udp)

    @property
    def plays_newest(self) -> bool:
        return self.play == "newest" if self.play else self.use is not None

    @property
    def holds(self) -> bool:
        """Whether a step that no plan covers repeats the last input."""
        return self.on_loss == "hold" or self.plays_newest

    @property
    def has_law(self) -> bool:
        """A log that is only being filtered needs none."""
        return (
            self.has_feedback or self.constant is not None or self.source is not None or self.use is not None
        )

    def weights(self, model: Model) -> tuple[Array, Array]:
        """W and U."""
        with located("control"):
            return (
                covariance("state_weight", self.state_weight, len(model.states)),
                covariance("input_weight", self.input_weight, len(model.inputs)),
            )

    def bounds(self, model: Model) -> tuple[Array, Array]:
        """`min` and `max` for each input, infinite where there is none."""
        found = []
        for key, value, none in (("control.min", self.min, -np.inf), ("control.max", self.max, np.inf)):
            given = floats(key, none if value is None else value)
            found.append(
                vector(
                    key, np.full(len(model.inputs), given) if given.ndim == 0 else given, len(model.inputs)
                )
            )
        for index in np.flatnonzero(~(found[0] < found[1]))[:1]:
            raise InputError(
                f"control: expected min < max for {model.inputs[index]!r}, "
                f"found {found[0][index]:g} and {found[1][index]:g}"
            )
        return found[0], found[1]

    def plans(self, model: Model) -> bool:
        """Whether the actuator may play anything other than the step's own input or 0."""
        rests_off_zero = np.clip(0.0, *self.bounds(model)).any()
        return bool(self.horizon != 1 or self.holds or self.lag or rests_off_zero)

    def schedule(self, model: Model) -> Array:
        """The part of the input that does not depend on the estimate, a row for each step."""
        if isinstance(self.source, Path):
            with located("control.source"):
                return read_log(self.source, model.dt).held(model.inputs)
        if self.constant is None:
            return np.zeros((1, len(model.inputs)))
        return finite("control.constant", vector("control.constant", self.constant, len(model.inputs)))[None]
