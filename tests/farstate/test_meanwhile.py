"""Files written on a second core. Each case is a process of its own, since pytest's may have threads."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os, pathlib, signal, threading
from farstate.reports.meanwhile import meanwhile

def write():
    with open("writers", "a") as file:
        print("here" if os.getpid() == ours else "copy", file=file)
    {then}

ours = os.getpid()
{first}
try:
    with meanwhile(write):
        print("block", end=" ")
except OSError as error:
    print(error, end=" ")
print(*pathlib.Path("writers").read_text().split())
"""


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
@pytest.mark.parametrize(
    ("first", "then", "printed"),
    [
        ("", "", "block copy"),
        ("", "raise OSError('full')", "block full copy here"),
        ("", "os.getpid() == ours or os.kill(os.getpid(), 9)", "block copy here"),
        ("signal.signal(signal.SIGCHLD, signal.SIG_IGN)", "", "block copy here"),
        ("threading.Thread(target=threading.Event().wait, daemon=True).start()", "", "block here"),
    ],
)
def test_the_files_are_written_or_the_error_is_raised_and_nothing_else_happens_twice(
    tmp_path, first, then, printed
):
    program = PROGRAM.format(first=first, then=then)
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == (printed, "")
