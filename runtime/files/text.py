"""Reading a user's text file, whichever editor saved it."""

import codecs
from pathlib import Path

from runtime.errors import InputError, located

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int) -> str:
    data = read_bytes(path, most_bytes)
    with located(path):
        return decode(data)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > most_bytes
            data = b"" if too_large else file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > most_bytes:
        raise InputError(f"{path}: expected a file of at most {most_bytes // 2**20} MiB")
    return data


def decode(data: bytes) -> str:
    """The text, with plain newlines.

    What is not Unicode is read as Windows-1252. If that guess is wrong only letters beyond ASCII
    suffer, and a table allows for that in matching names.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if len(text.rstrip("\0")) > 1:  # a power cut may leave the end of a file as zeros
        text = text.rstrip("\0")
    if "\0" in text:
        raise InputError("expected a text file, found binary data")
    return text.replace("\r\n", "\n").replace("\r", "\n")
