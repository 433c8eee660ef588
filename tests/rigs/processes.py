"""The `farstate` command as a user runs it. Waits are for conditions, so a slow machine only takes longer."""

import contextlib
import csv
import io
import json
import socket
import subprocess
import sys
import time

from tests.rigs import warm

PATIENCE = 300
COMMAND = [sys.executable, "-m", "farstate"]
_WITHOUT_FIGURES = "import sys; sys.modules['matplotlib'] = None; from farstate.__main__ import main; main()"


def farstate(*arguments, status=0, prefix=(), cwd=None, figures=True, **options):
    """Only with a `prefix`, or options for `subprocess.run`, is an interpreter started afresh.

    Any other command can go without `figures`, as if matplotlib were not installed. That saves seconds.
    """
    words = [*map(str, arguments)]
    if prefix or options:
        command = [*prefix, *COMMAND, *words]
        result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, cwd=cwd, **options)
    else:
        result = warm.run(words, cwd, PATIENCE, hidden=[] if figures else ["matplotlib"])
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == status, result.stderr
    return result


def summary_of(*arguments, **options):
    return json.loads(farstate(*arguments, "--json", **options).stdout)


@contextlib.contextmanager
def started(*arguments, announces=True, prefix=(), figures=True, **options):
    """A running command. A node says where it listens once it does."""
    program = COMMAND if figures else [sys.executable, "-c", _WITHOUT_FIGURES]
    command = [*prefix, *program, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            while announces and "Ctrl-C" not in (line := process.stderr.readline()):
                assert line.startswith("warning"), line
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def udp_socket():
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.settimeout(PATIENCE)
    return sock


def address_of(sock):
    return f"127.0.0.1:{sock.getsockname()[1]}"


def free_addresses(count):
    with contextlib.ExitStack() as stack:
        return [address_of(stack.enter_context(udp_socket())) for _ in range(count)]


def rows_of(text):
    """The whole rows of CSV that may still be being written."""
    return list(csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1])))


def rows_in(path):
    return rows_of(path.read_text()) if path.exists() else []


def wait_for_status(out, status):
    seen = len(rows_in(out / "estimates.csv"))
    wait_until(lambda: [row["status"] for row in rows_in(out / "estimates.csv")[seen:][-5:]] == [status] * 5)
