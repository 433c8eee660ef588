"""The [model] section."""

from functools import cached_property
from typing import Any, Self

from pydantic import field_validator, model_validator

from runtime.errors import InputError, suggest
from runtime.model.files import read_model_file
from runtime.model.model import Model
from runtime.model.presets import PRESETS
from runtime.settings.section import Duration, File, Settings


class ModelSettings(Settings):
    """Keys given beside a preset or a file replace those it has. `Model` checks the matrices."""

    preset: str | None = None
    file: File | None = None
    dt: Duration | None = None
    continuous: bool = False
    states: list[str] | None = None
    outputs: list[str] | None = None
    inputs: list[str] | None = None
    targets: list[str] | None = None
    angles: Any = None
    A: Any = None
    B: Any = None
    C: Any = None
    Q: Any = None
    R: Any = None
    N: Any = None
    G: Any = None
    H: Any = None
    Cz: Any = None
    Dz: Any = None
    x0: Any = None
    P0: Any = None

    @field_validator("preset")
    @classmethod
    def _known_preset(cls, name: str) -> str:
        if name not in PRESETS:
            raise InputError(f"unknown preset {name!r}; {suggest(name, PRESETS)}")
        return name

    @model_validator(mode="after")
    def _check_matrices(self) -> Self:
        _ = self.built
        return self

    @cached_property
    def built(self) -> Model:
        if self.preset and self.file:
            raise InputError("preset and file both give the model; keep one")
        arguments = read_model_file(self.file) if self.file else dict(PRESETS.get(self.preset or "", {}))
        if self.G is not None:
            arguments.pop("Q", None)
            arguments.pop("R", None)
        arguments |= {key: getattr(self, key) for key in self.model_fields_set - {"preset", "file"}}
        for key in ("A", "C"):
            if key not in arguments:
                raise InputError(f"{key}: missing; give A, C, Q and R, or a preset")
        return Model(**arguments)
