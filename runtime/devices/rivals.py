"""Other programs that have a serial device open. Two readers split its bytes, and neither can tell."""

import contextlib
import os
import sys
from pathlib import Path

_PROCESSES = Path("/proc")


def keep_others_out(descriptor: int) -> None:
    """Until it is closed, only root can open the device. A pseudo-terminal would stay locked after that."""
    if sys.platform != "win32":  # where every open is exclusive
        import fcntl
        import termios

        with contextlib.suppress(OSError):
            if _pseudo_terminal(os.ttyname(descriptor)) is None:
                fcntl.ioctl(descriptor, termios.TIOCEXCL)


def rival_of(device: str) -> str | None:
    """The name of one that may read it, as far as Linux lets us see. Few programs take a lock."""
    path = os.path.realpath(device)
    number = _pseudo_terminal(path)
    # Whoever made a pseudo-terminal often keeps both of its ends open, and reads only the other.
    innocent = _ancestry() if number is not None else {os.getpid()}
    for process in _PROCESSES.glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if int(process.name) not in innocent and _reads(process, path, number):
                return f"{(process / 'comm').read_text().strip()} (process {process.name})"
    return None


def _reads(process: Path, device: str, number: str | None) -> bool:
    files = {}
    for descriptor in (process / "fd").iterdir():
        with contextlib.suppress(OSError):
            files[descriptor.name] = str(descriptor.readlink())

    def fact(descriptor: str, key: str) -> str:
        return (process / "fdinfo" / descriptor).read_text().partition(f"{key}:")[2].split()[0]

    modes = [int(fact(each, "flags"), 8) & os.O_ACCMODE for each, file in files.items() if file == device]
    if all(mode == os.O_WRONLY for mode in modes):
        return False
    with contextlib.suppress(IndexError):
        return not any(
            file.endswith("ptmx") and fact(each, "tty-index") == number for each, file in files.items()
        )
    return False


def _pseudo_terminal(path: str) -> str | None:
    return path.removeprefix("/dev/pts/") if path.startswith("/dev/pts/") else None


def _ancestry() -> set[int]:
    found, process = set(), os.getpid()
    with contextlib.suppress(OSError):
        while process:
            found.add(process)
            process = int((_PROCESSES / str(process) / "stat").read_text().rpartition(")")[2].split()[1])
    return found
