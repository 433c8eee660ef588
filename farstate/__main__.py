"""The `farstate` command."""

import sys

from farstate.startup import prepare_process


def main() -> None:
    prepare_process()
    try:
        from farstate.cli.app import run_command

        sys.exit(run_command())
    except KeyboardInterrupt:  # before any command had begun
        sys.exit(130)


if __name__ == "__main__":
    main()
