"""`[sensor] keep`: the sensor node's own log of what it reads, which the same scenario can read back."""

import time
from pathlib import Path

from runtime.clocks.steps import nanoseconds
from runtime.devices.position import Origin
from runtime.errors import InputError, RunError
from runtime.files.line_file import LineFile
from runtime.files.spool import set_aside
from runtime.model.model import Model
from runtime.tables.writer import as_text, csv_line, iso_time
from sensor_node.core import Read
from sensor_node.settings import SensorSettings

_PART_BYTES, _PARTS = 64 * 2**20, 32
_FIRST_COLUMN = "step"


class KeptLog:
    """Each start, and each 64 MiB, begins a new file whose steps count from 0. Earlier ones get a number."""

    def __init__(
        self,
        path: Path,
        model: Model,
        sensor: SensorSettings,
        origin: Origin | None,
        *,
        live: bool,
        with_inputs: bool,
    ) -> None:
        self._path, self._dt, self._live, self._began = path, model.dt, live, time.time_ns()
        self._origin, self._fix_places = origin, sensor.fix_places(model)
        outputs, inputs = sensor.outputs or model.outputs, model.inputs if with_inputs else ()
        self._places = {sensor.column(name): model.outputs.index(name) for name in outputs}
        self._places |= {
            field: len(model.outputs) + model.outputs.index(name) for name, field in sensor.std.items()
        }
        input_columns = [*map(sensor.column, inputs), "applied"] if inputs else []
        self._inputs = len(input_columns)
        self._chosen = [as_text(values[0]) for values in sensor.where.values()]
        names = [_FIRST_COLUMN, sensor.time or "timestamp", *sensor.where, *self._places, *input_columns]
        self._header = csv_line(map(as_text, names))
        self._problem: str | None = None
        self._first = 0
        self._file, self._size = self._open(), 0

    def note(self, event: Read) -> None:
        if self._size > _PART_BYTES and not self._problem:
            try:
                self._problem = self.close()
                self._file, self._size, self._first = self._open(), 0, event.step - 1
            except InputError as error:
                raise RunError(str(error)) from None
        written = event.values.copy()
        if self._origin and self._fix_places and not event.is_input:
            written[self._fix_places] = self._origin.degrees(written[self._fix_places])
        values, blanks = written.tolist(), [None] * len(self._places)
        cells = (
            [*blanks, *values, 1]
            if event.is_input
            else [*(values[place] for place in self._places.values()), *[None] * self._inputs]
        )
        moment = time.time_ns() if self._live else self._began + nanoseconds(event.step * self._dt)
        line = csv_line(
            [
                event.step - self._first,
                iso_time(moment).decode(),
                *self._chosen,
                *(cell if cell == cell else None for cell in cells),
            ]
        )
        self._size += len(line)
        self._file.put(line)

    def close(self) -> str | None:
        """Why rows were lost, if any were."""
        self._file.close()
        return self._problem or self._file.problem()

    def _open(self) -> LineFile:
        path = self._path
        try:
            if path.is_file() and path.stat().st_size:
                with path.open("rb") as file:
                    if file.read(len(_FIRST_COLUMN) + 1).strip(b"\0") not in (
                        b"",
                        f"{_FIRST_COLUMN},".encode(),
                    ):
                        raise InputError(
                            f"sensor.keep: {path} holds something else; move it, or name another file"
                        )
                set_aside(path, _PARTS * _PART_BYTES)
        except OSError as error:
            raise InputError(f"sensor.keep: {path}: cannot make room: {error.strerror}") from None
        return LineFile(path, self._header, patient=not self._live, durable=self._live)
