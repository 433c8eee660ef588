"""`[fleet] state`: estimates in an SQLite file, which carries them over a restart."""

import contextlib
import json
import sqlite3
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from estimator_node.bank import Saved
from estimator_node.fleet.member import Kept
from runtime.arrays import covariance, finite, for_json, vector, whole
from runtime.clocks.steps import SECOND, nanoseconds
from runtime.devices.position import Origin
from runtime.errors import InputError
from runtime.files.spool import set_aside
from runtime.model.model import Model
from runtime.wire.messages import Data, LocalEstimate, Sample, Samples

VERSION = 1
SAVING_PERIOD = 1.0  # seconds
_OURS = 0x46415253  # SQLite's application id: "FARS"
_TABLES = f"""
BEGIN;
PRAGMA application_id = {_OURS};
PRAGMA user_version = {VERSION};
CREATE TABLE model (identity TEXT NOT NULL);
CREATE TABLE streams (name TEXT PRIMARY KEY, state TEXT NOT NULL);
"""


class StateFile:
    """It is written by a thread of its own. Steps in it count from the Unix epoch."""

    def __init__(self, path: Path, model: Model, warn: Callable[[str], None]) -> None:
        self.problem: str | None = None
        self._path, self._model, self._warn = path, model, warn
        self._identity = json.dumps([model.fingerprint, model.dt, model.states])
        self._waiting: dict[str, Kept | None] = {}
        self._changed, self._closing = threading.Condition(), False
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = path.with_name(f"{path.name}.lock").open("a")
            self._take_lock()
            self._database = self._open()
        except (sqlite3.Error, OSError) as error:
            raise InputError(
                f"fleet.state: cannot use {path}: {getattr(error, 'strerror', error)}; move it, or name "
                "another file"
            ) from None
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def load(self) -> Iterator[tuple[str, Kept]]:
        try:
            rows = self._database.execute("SELECT name, state FROM streams").fetchall()
        except sqlite3.Error as error:
            raise InputError(
                f"fleet.state: cannot read {self._path}: {error}; move it, or name another file"
            ) from None
        for name, text in rows:
            try:
                entry = _decoded(json.loads(text), self._model)
            except (ValueError, TypeError, KeyError):
                self._warn(f"{self._path}: the state of {name!r} is damaged, so that stream starts afresh")
            else:
                yield name, entry

    def save(self, entries: Mapping[str, Kept | None]) -> None:
        """None deletes a stream."""
        with self._changed:
            self._waiting |= entries
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join()
        self._database.close()
        self._lock.close()

    def _take_lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"fleet.state: another process is using {self._path}; give each its own file"
                ) from None

    def _is_damaged(self) -> bool:
        """Whether it is one of ours, or all that a power cut left of one, and cannot be read."""
        with self._path.open("rb") as file:
            head = file.read(72)
        if head[68:] != _OURS.to_bytes(4):
            return bool(head) and not any(head)
        try:
            with contextlib.closing(sqlite3.connect(self._path)) as database:
                return bool(database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",))
        except sqlite3.DatabaseError as error:
            return not isinstance(error, sqlite3.OperationalError)

    def _open(self) -> sqlite3.Connection:
        if self._path.is_file() and self._is_damaged():
            self._warn(
                f"{self._path} is damaged, so it is set aside as {set_aside(self._path).name}, and every "
                "stream starts afresh"
            )
        database = sqlite3.connect(self._path, check_same_thread=False)
        if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            database.executescript(_TABLES)
            database.execute("INSERT INTO model VALUES (?)", [self._identity])
            database.commit()
        kind, version = (
            database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
        )
        if (
            kind == _OURS
            and version == VERSION
            and database.execute("SELECT identity FROM model").fetchone() == (self._identity,)
        ):
            return database
        database.close()
        if kind != _OURS or version != VERSION:
            what = (
                f"format {version}, which needs a newer release of farstate"
                if kind == _OURS
                else "something else"
            )
            raise InputError(f"fleet.state: {self._path} holds {what}; move it, or name another file")
        self._warn(
            f"{self._path} is of another model, so it is set aside as {set_aside(self._path).name}, and "
            "every stream starts afresh"
        )
        return self._open()

    def _drain(self) -> None:
        failed: dict[str, Kept | None] = {}
        closing = False
        while not closing:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                entries, self._waiting, closing = failed | self._waiting, {}, self._closing
            try:
                with self._database as database:
                    database.executemany(
                        "DELETE FROM streams WHERE name = ?",
                        ([name] for name in entries if entries[name] is None),
                    )
                    database.executemany(
                        "REPLACE INTO streams VALUES (?, ?)",
                        [(name, _encoded(*entry)) for name, entry in entries.items() if entry],
                    )
                failed, self.problem = {}, None
            except sqlite3.Error as error:
                failed, self.problem = entries, f"{self._path}: the state cannot be saved: {error}"


def _encoded(
    saved: Saved | None, pending: Sequence[Data], zone: int, origin: Origin | None, ahead: int
) -> str:
    messages = [
        [[step, number, for_json(y), for_json(std)] for step, number, y, std in m.samples]
        if isinstance(m, Samples)
        else {"step": m.step, "x": m.x, "P": m.P}
        for m in pending
    ]
    fields = saved and {"step": saved.step, "age": saved.age, "estimates": saved.estimates}
    state: dict[str, object] = {"saved": fields, "pending": messages, "zone": zone}
    state |= {"origin": [*origin]} if origin else {}
    state |= {"ahead": ahead / SECOND} if ahead else {}
    return orjson.dumps(state, np.ndarray.tolist).decode()


def _decoded(state: dict[str, Any], model: Model) -> Kept:
    (m, n), saved, pending = model.C.shape, state["saved"], list[Data]()
    if saved:
        estimates = {}
        for name, (x, P) in saved["estimates"].items():
            size = n if len(x) == n else len(model.full.A)
            estimates[name] = finite("x", vector("x", x, size)), covariance("P", P, size)
        saved = Saved(whole("step", saved["step"], 0), whole("age", saved["age"], 0), estimates)
    for each in state["pending"]:
        if isinstance(each, dict):
            pending.append(
                LocalEstimate(
                    each["step"], vector("x", each["x"], n), each["P"] and covariance("P", each["P"], n)
                )
            )
        else:
            pending.append(
                Samples(
                    tuple(
                        Sample(step, number, vector("y", y, m), std and vector("std", std, m))
                        for step, number, y, std in each
                    )
                )
            )
    origin = (
        Origin(*finite("origin", vector("origin", state["origin"], 2)).tolist())
        if "origin" in state
        else None
    )
    ahead = nanoseconds(float(finite("ahead", vector("ahead", state.get("ahead", 0), 1))[0]))
    return Kept(saved, pending, whole("zone", state.get("zone", 0), -86_400, 86_400), origin, ahead)
