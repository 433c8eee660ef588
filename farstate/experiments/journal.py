"""Finished runs, a JSON line each, so that an experiment can be taken up again."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from farstate.experiments.results import RunResult
from runtime.errors import RunError
from runtime.files.line_file import LineFile

JOURNAL_FILE = "runs.jsonl"


class Journal:
    """A line names its case by a fingerprint, so one from another experiment or release is never taken."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / JOURNAL_FILE
        self._file = LineFile(self._path, b"", patient=True, append=True)

    def earlier(self) -> Iterator[tuple[str, int, RunResult]]:
        with self._path.open("rb") as file:
            for line in file:
                try:
                    entry = json.loads(line)
                    yield str(entry["case"]), int(entry["run"]), cast(RunResult, dict(entry["result"]))
                except (ValueError, KeyError, TypeError):  # cut short by a kill, so it is run again
                    continue

    def add(self, case: str, run: int, result: RunResult) -> None:
        entry = {"case": case, "run": run, "result": result}
        self._file.put(json.dumps(entry, separators=(",", ":")).encode() + b"\n")

    def close(self) -> None:
        self._file.close()
        if problem := self._file.problem():
            raise RunError(problem)
