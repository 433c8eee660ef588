"""Reading a recording, as far as it is sound. One that was cut off has no index, so none is used."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from runtime import limits
from runtime.errors import InputError
from runtime.files.mcap.layout import MAGIC, METADATA, VERSION, part_path, parts_of


def is_recording(path: Path) -> bool:
    try:
        if not path.is_file():  # looking into a pipe would use it up
            return False
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except (OSError, ValueError):
        return False


class _Part:
    def __init__(self, path: Path) -> None:
        from mcap.records import Attachment, Metadata, Schema

        self.path, self.whole = path, False
        self.about: dict[str, Any] = {}
        self.files: dict[str, bytes] = {}
        for record in self.records():
            if isinstance(record, Metadata) and record.name == METADATA:
                try:
                    self.about = {key: json.loads(value) for key, value in record.metadata.items()}
                except ValueError:
                    break
            elif isinstance(record, Attachment):
                self.files[record.name] = record.data
            elif isinstance(record, Schema):
                break

    def records(self) -> Iterator[Any]:
        from mcap.records import Chunk, DataEnd
        from mcap.stream_reader import StreamReader, breakup_chunk

        try:
            with self.path.open("rb") as file:
                for record in StreamReader(
                    file, emit_chunks=True, record_size_limit=2 * limits.TABLE_BYTES
                ).records:
                    if isinstance(record, DataEnd):
                        self.whole = True
                        return
                    if not isinstance(record, Chunk):
                        yield record
                    elif record.uncompressed_size <= limits.TABLE_BYTES:
                        yield from breakup_chunk(record, validate_crc=True)
        except OSError as error:
            raise InputError(f"{self.path}: cannot read it: {error.strerror}") from None
        except Exception:  # the library raises many kinds where a file is cut off or damaged
            return


class Recording:
    """The part that is named, and those that follow on from it."""

    def __init__(self, path: Path) -> None:
        if not path.exists() and path.parent.is_dir() and (later := parts_of(path)):
            raise InputError(
                f"{path}: it is gone; the oldest part that remains is {part_path(path, later[0])}"
            )
        self._part = _Part(path)
        self.about, self.files = self._part.about, self._part.files
        self.cut_short: Path | None = None
        """After reading: the part that is missing or ended before its time, if any."""
        if not isinstance(self.about.get("version"), int):
            found = "an MCAP file without its header" if is_recording(path) else "another kind of file"
            raise InputError(f"{path}: expected a recording by farstate, found {found}")
        if self.about["version"] > VERSION:
            raise InputError(f"{path}: format {self.about['version']} needs a newer release of farstate")

    def messages(self) -> Iterator[tuple[str, bytes]]:
        """Each one's topic and JSON, in the order of writing. They end at the first that is missing."""
        from mcap.records import Channel, Message

        part: _Part | None = self._part
        count = self.about["first_message"]
        while part:
            topics, part.whole = {}, False
            for record in part.records():
                if isinstance(record, Channel):
                    topics[record.id] = record.topic
                elif isinstance(record, Message):
                    if record.sequence != count % 2**32 or record.channel_id not in topics:
                        break
                    count += 1
                    yield topics[record.channel_id], record.data
            if not part.whole:
                self.cut_short = part.path
                return
            part = self._after(part)

    def _after(self, part: _Part) -> _Part | None:
        number, path = part.about["part"], part.path
        first = path.with_name(re.sub(rf"\.{number}(?=(\.[^.]*)?$)", "", path.name)) if number else path
        for later in (later for later in parts_of(first) if later > number):
            found = _Part(part_path(first, later))
            if found.about.get("recording") != self.about["recording"]:
                break
            if later == number + 1:
                return found
            self.cut_short = part_path(first, number + 1)
            break
        return None
