"""The `farstate` command."""

import gc
import sys

from farstate.startup import prepare_process

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # importing makes many, and hardly any garbage


def main() -> None:
    prepare_process()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        from farstate.cli.app import run_command

        sys.exit(run_command())
    except KeyboardInterrupt:  # before any command had begun
        sys.exit(130)
    finally:  # one search for garbage, in place of the several that Python would make as it ends
        gc.collect()
        gc.freeze()


if __name__ == "__main__":
    main()
