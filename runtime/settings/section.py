"""Parts for describing a section of the scenario file, and for saying what is wrong with one."""

import reprlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from runtime.devices.loading import load_function
from runtime.devices.places import Function, parse_place
from runtime.errors import InputError, suggest
from runtime.model.names import check_name
from runtime.units import seconds

# Keys that are easily put under the wrong heading, since TOML gives a table everything below it.
_TOP_LEVEL = ("seed", "steps", "deadline", "emit")


class Settings(BaseModel):
    """A TOML table. Types are strict, and an unknown key is an error."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table if isinstance(table, dict) else ():
            if key in _TOP_LEVEL and key not in known:
                raise InputError(f"{key!r} belongs at the top of the file, above the first [table]")
            if key not in known:
                hint = suggest(key, known) if known else "this kind takes no settings"
                raise InputError(f"unknown key {key!r}; {hint}")
        return table


class Own(Settings):
    """A table whose kind is the user's own: "python:module:name", or one that they have registered."""

    kind: str
    factory: Any
    options: dict[str, Any] = Field(default_factory=dict)

    def make(self, *arguments: object) -> Any:
        """The module is loaded only now, so a host needs only the code that its own node runs."""
        factory = load_function(self.factory) if isinstance(self.factory, Function) else self.factory
        try:
            return factory(*arguments, **self.options)
        except Exception as error:
            raise InputError(f"{self.kind} raised {type(error).__name__}: {error}") from error


Section = TypeVar("Section", bound=Settings)


class Registry(Generic[Section]):
    """The classes that a table may choose between with its `kind` key."""

    def __init__(
        self, kinds: Mapping[str, type[Section]], default: str | None = None, own: type[Section] | None = None
    ) -> None:
        self.kinds = dict(kinds)
        self._default, self._own = default, own
        self._factories: dict[str, Callable[..., Any]] = {}

    def register(self, kind: str, factory: Callable[..., Any]) -> None:
        if check_name(kind) in self.kinds or ":" in kind:
            raise InputError(f"the kind {kind!r} is farstate's own; choose another name, without a colon")
        if not callable(factory):
            raise InputError(f"expected a class or a function, found {type(factory).__name__}")
        self._factories[kind] = factory

    def parse(self, table: Any, info: ValidationInfo) -> Section:
        return self.build(table, info.context)

    def build(self, table: Any, context: Any = None) -> Section:
        for section in self.kinds.values():
            if isinstance(table, section):
                return table
        if not isinstance(table, dict):
            example = next(iter(self.kinds))
            raise InputError(f'expected a table such as {{ kind = "{example}", ... }}, found {table!r}')
        kind = table.get("kind", self._default)
        if self._own and isinstance(kind, str) and (kind in self._factories or kind.startswith("python:")):
            folder = context["folder"] if context else Path()
            factory = self._factories.get(kind) or parse_place(kind, folder, (Function,))
            return self._own.model_validate(table | {"factory": factory}, context=context)
        if not isinstance(kind, str) or kind not in self.kinds:
            problem = "kind is missing" if kind is None else f"unknown kind {kind!r}"
            raise InputError(f"{problem}; {suggest(str(kind or ''), [*self.kinds, *self._factories])}")
        rest = {key: value for key, value in table.items() if key != "kind"}
        return self.kinds[kind].model_validate(rest, context=context)

    def kind_of(self, section: Section) -> str:
        if isinstance(section, Own):
            return section.kind
        return next(kind for kind, cls in self.kinds.items() if type(section) is cls)


def beside_scenario(path: Any, info: ValidationInfo) -> Path:
    if not isinstance(path, str) or not path:
        raise InputError(f"expected a file name, found {path!r}")
    return folder_of(info) / Path(path).expanduser()


def place_among(*kinds: type, also: str | None = None) -> PlainValidator:
    """For a key that names one of these kinds of place, or the word `also`."""
    return PlainValidator(
        lambda text, info: text if text == also else parse_place(text, folder_of(info), kinds)
    )


def folder_of(info: ValidationInfo) -> Path:
    folder: Path = info.context["folder"] if info.context else Path()
    return folder


def one_or_many(value: Any) -> Any:
    """Let [table] stand for a [[table]] of one."""
    return [value] if isinstance(value, dict) else value


Duration = Annotated[float, BeforeValidator(seconds)]
Probability = Annotated[float, Field(ge=0, le=1)]
Name = Annotated[str, AfterValidator(check_name)]
File = Annotated[Path, PlainValidator(beside_scenario)]


def validate(section: type[Section], table: Mapping[str, Any], folder: Path = Path()) -> Section:
    """Check `table`, whose paths are relative to `folder`. The error tells of the first fault."""
    try:
        return section.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        fault = error.errors()[0]
    if fault["type"] == "missing":
        problem = "missing"
    elif fault["type"] == "value_error":
        problem = str(fault["ctx"]["error"])
    else:
        expected = "a table" if fault["type"] in ("model_type", "dict_type") else fault["msg"]
        expected = expected.removeprefix("Input should be ").replace("valid ", "").replace("a int", "an int")
        problem = f"expected {expected}, found {reprlib.repr(fault['input'])}"
    where = _key_path(table, fault["loc"])
    raise InputError(f"{where}: {problem}" if where else problem)


def _key_path(table: Any, location: tuple[int | str, ...]) -> str:
    """Spell a location as the user would: sensor.window, or estimator[2].kind for the second of several."""
    path = ""
    for part in location:
        if isinstance(part, str):
            path += f".{part}"
            table = table.get(part) if isinstance(table, Mapping) else None
        elif isinstance(table, list):
            path += f"[{part + 1}]"
            table = table[part]
    return path.removeprefix(".")
