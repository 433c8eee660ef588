"""Commands in processes that are forked from one which has already imported all that they need.

Importing is most of a short command's time. Each still has its own process, pipes, folder and exit status.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

_LONGEST_REQUEST = 2**17


def run(arguments, cwd, timeout, hidden=()):
    """As `subprocess.run` would, with its output captured as text. `hidden` modules seem not installed."""
    ours, theirs = zip(os.pipe(), os.pipe(), os.pipe(), strict=True)
    request = [arguments, os.path.realpath(cwd or os.curdir), dict(os.environ), hidden]
    socket.send_fds(_server(), [json.dumps(request).encode()], theirs)
    for descriptor in theirs:
        os.close(descriptor)
    with open(ours[0]) as out, open(ours[1]) as err, open(ours[2]) as news, ThreadPoolExecutor(3) as pool:
        child = int(news.readline())
        stdout, stderr, status = (pool.submit(pipe.read) for pipe in (out, err, news))
        try:
            code = int(status.result(timeout))
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        return subprocess.CompletedProcess(arguments, code, stdout.result(), stderr.result())


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-P", __file__, str(theirs.fileno())]
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        process = subprocess.Popen(command, pass_fds=[theirs.fileno()], **quiet)
    atexit.register(lambda: (ours.close(), process.wait()))
    return ours


def _load():
    import farstate.startup

    farstate.startup.prepare_process()
    gc.disable()
    for module in pkgutil.walk_packages(farstate.__path__, "farstate."):
        importlib.import_module(module.name)
    for name in ("scipy.stats", *(f"matplotlib.backends.backend_{kind}" for kind in ("agg", "pdf", "svg"))):
        importlib.import_module(name)
    farstate.run({"steps": 1, "model": {"preset": "motor"}}, virtual=True, predict=False)
    gc.freeze()
    gc.enable()


def _serve(requests):
    """Returns only in a process that is to be a command."""
    while True:
        request, descriptors, _, _ = socket.recv_fds(requests, _LONGEST_REQUEST, 3)
        _reap(os.WNOHANG if request else 0)
        if not request:
            os._exit(0)
        if not os.fork():
            requests.close()
            return _become_command(*json.loads(request), *descriptors)
        for descriptor in descriptors:
            os.close(descriptor)


def _reap(options):
    """Only the time of children that are waited for counts towards that of the suite."""
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, options)[0]:
            pass


def _become_command(arguments, folder, environment, hidden, out, err, news):
    if child := os.fork():
        os.write(news, b"%d\n" % child)
        os.write(news, b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        os._exit(0)
    os.dup2(out, 1)
    os.dup2(err, 2)
    for descriptor in (out, err, news):
        os.close(descriptor)
    sys.stdout, sys.stderr = (
        open(1, "w", closefd=False),
        open(2, "w", 1, errors="backslashreplace", closefd=False),
    )
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    sys.modules.update(dict.fromkeys(hidden))
    sys.argv = ["farstate", *arguments]


if __name__ == "__main__":
    _load()
    _serve(socket.socket(fileno=int(sys.argv[1])))
    importlib.import_module("farstate.__main__").main()
