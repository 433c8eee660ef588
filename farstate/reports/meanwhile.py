"""Writing files on a second core."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path


@contextlib.contextmanager
def meanwhile(write: Callable[[], None]) -> Iterator[None]:
    """Have a copy of this process call `write` while the block runs.

    Where no copy is safe, or the copy fails, it is called here after the block, and so raises as usual.
    """
    copy = _fork()
    if copy == 0:
        try:
            write()
            os._exit(0)
        finally:
            os._exit(1)
    try:
        yield
    finally:
        is_written = copy is not None and _succeeds(copy)
    if not is_written:
        write()


def _fork() -> int | None:
    """Only where Linux shows that there is no other thread, which might be holding a lock."""
    with contextlib.suppress(OSError):
        if len([*Path("/proc/self/task").iterdir()]) == 1 and len(os.sched_getaffinity(0)) > 1:
            return os.fork()
    return None


def _succeeds(process: int) -> bool:
    try:
        return os.waitpid(process, 0)[1] == 0
    except ChildProcessError:  # the user's program ignores SIGCHLD
        return False
