"""Two hosts of our own, each a network namespace with one TUN device. The real host's network is untouched.

They have no names, and are held only by descriptors, so the kernel removes them when the run's processes end.
This file also runs as a script, and so imports only the standard library at the top.
"""

import contextlib
import ctypes
import os
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

NEAR, FAR = "192.0.2.1", "192.0.2.2"
"""The sensor's host; and that of the broker and the estimator."""

_NEW_USER, _NEW_NETWORK = 0x1000_0000, 0x4000_0000
_TUNSETIFF, _TUN_WITHOUT_PREFIX = 0x4004_54CA, 0x1001
_SET_ADDRESS, _SET_PEER, _SET_FLAGS, _UP = 0x8916, 0x8918, 0x8914, 0x41
_SCRIPT = [sys.executable, "-I", "-S", __file__]


class Host(NamedTuple):
    address: str
    device: int
    namespaces: tuple[int, ...]
    """Descriptors, to be entered in this order."""

    def command(self) -> list[str]:
        """Put before another command, to run that on this host."""
        return [*_SCRIPT, "enter", ",".join(map(str, self.namespaces))]


@contextlib.contextmanager
def two_hosts() -> Iterator[tuple[Host, Host]]:
    from runtime.errors import RunError

    if sys.platform != "linux":
        raise RunError("the IP level needs Linux's network namespaces; elsewhere use a Linux virtual machine")
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            maker = subprocess.run([*_SCRIPT, "make"], stdin=theirs.fileno(), capture_output=True, text=True)
        descriptors = socket.recv_fds(ours, 1, 5, socket.MSG_CMSG_CLOEXEC)[1]
    try:
        if maker.returncode:
            raise RunError(f"the IP level cannot run here: {maker.stderr.strip()}")
        near_device, near, far_device, far, *user = descriptors
        yield Host(NEAR, near_device, (*user, near)), Host(FAR, far_device, (*user, far))
    finally:
        for descriptor in descriptors:
            os.close(descriptor)


def _call(name: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextlib.contextmanager
def _explained(problem: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        sys.exit(f"{problem} ({error.strerror}); {remedy}")


def _make() -> None:
    descriptors, user = [], []
    privilege = (
        "run as root, or allow user namespaces: see the sysctls user.max_user_namespaces and, on Ubuntu, "
        "kernel.apparmor_restrict_unprivileged_userns. A container needs CAP_SYS_ADMIN and CAP_NET_ADMIN"
    )
    with _explained("a network namespace cannot be made", privilege):
        try:
            _call("unshare", _NEW_NETWORK)
        except PermissionError:
            user.append(_become_privileged())
    for address, peer in ((NEAR, FAR), (FAR, NEAR)):
        with _explained("a network namespace cannot be made", privilege):
            _call("unshare", _NEW_NETWORK)
        with _explained(
            "/dev/net/tun cannot be opened", "load the module tun, and let this user write to it"
        ):
            device = os.open("/dev/net/tun", os.O_RDWR)  # it belongs to the namespace that it is opened in
        with _explained("a network device cannot be set up", privilege):
            _set_up(device, address, peer)
        descriptors += [device, os.open("/proc/self/ns/net", os.O_RDONLY)]
    socket.send_fds(socket.socket(fileno=0), [b"."], descriptors + user)


def _become_privileged() -> int:
    """Within a new user namespace, in which we keep our own user and group."""
    uid, gid = os.geteuid(), os.getegid()
    _call("unshare", _NEW_USER)
    for name, text in (("setgroups", "deny"), ("uid_map", f"{uid} {uid} 1"), ("gid_map", f"{gid} {gid} 1")):
        Path("/proc/self", name).write_text(text)
    return os.open("/proc/self/ns/user", os.O_RDONLY)


def _set_up(device: int, address: str, peer: str) -> None:
    from fcntl import ioctl

    ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"farstate", _TUN_WITHOUT_PREFIX))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        for request, host in ((_SET_ADDRESS, address), (_SET_PEER, peer)):
            ioctl(
                sock, request, struct.pack("16sH2x4s16x", b"farstate", socket.AF_INET, socket.inet_aton(host))
            )
        for name in (b"farstate", b"lo"):
            ioctl(sock, _SET_FLAGS, struct.pack("16sH22x", name, _UP))


def _enter(namespaces: str, command: list[str]) -> None:
    for descriptor in map(int, namespaces.split(",")):
        _call("setns", descriptor, 0)
        os.close(descriptor)
    os.execv(command[0], command)


if __name__ == "__main__":
    if sys.argv[1] == "make":
        _make()
    else:
        _enter(sys.argv[2], sys.argv[3:])
