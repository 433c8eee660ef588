"""The `farstate` command."""

import os
import sys


def prepare_process() -> None:
    """What must happen before anything else is imported."""
    # Threads slow small matrices down, and would compete with the other nodes for a core.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # The user's own runtime.py, or any other file of theirs, must not be imported in place of ours.
    here = os.path.realpath(os.curdir)
    if here != os.path.realpath(__file__).rsplit(os.sep, 2)[0]:
        sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != here]


def main() -> None:
    prepare_process()
    try:
        from farstate.cli.app import run_command

        sys.exit(run_command())
    except KeyboardInterrupt:  # before any command had begun
        sys.exit(130)


if __name__ == "__main__":
    main()
