"""Starting a process of our own, on any system."""

import os
import subprocess
import sys
from collections.abc import Sequence


def spawn(command: Sequence[str], passing: Sequence[int] = ()) -> "subprocess.Popen[bytes]":
    """With pipes for its input and output, and out of Ctrl-C's reach: its parent decides when it stops.

    It inherits what `passing` lists, each from `handle_of` or a socket's `fileno`.
    """
    pipe = subprocess.PIPE
    if sys.platform == "win32":
        for handle in passing:
            os.set_handle_inheritable(handle, True)
        inherited = subprocess.STARTUPINFO(lpAttributeList={"handle_list": list(passing)})
        apart = subprocess.CREATE_NEW_PROCESS_GROUP
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, startupinfo=inherited, creationflags=apart)
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True, pass_fds=passing)


def handle_of(descriptor: int) -> int:
    """The number by which a child will know an open file."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.get_osfhandle(descriptor)
    return descriptor


def descriptor_of(handle: int) -> int:
    """In the child, the reverse of `handle_of`."""
    if sys.platform == "win32" and handle >= 0:
        import msvcrt

        return msvcrt.open_osfhandle(handle, os.O_BINARY)
    return handle
