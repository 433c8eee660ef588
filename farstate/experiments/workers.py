"""Where batches of runs are carried out. Each kind of worker is an Executor and a function to give it."""

import contextlib
import functools
import logging
import multiprocessing
import multiprocessing.connection
import os
import signal
import sys
import threading
import time
import types
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import NamedTuple

from farstate.experiments.results import Outcome
from farstate.experiments.trial import Batch, Trial, run_batch
from farstate.processes.supervisor import run_processes
from farstate.scenario.scenario import Scenario
from farstate.startup import ONE_THREAD
from runtime.errors import InputError, RunError
from runtime.extras import require

_CLUSTER_PATIENCE = 10  # seconds
_BATCHES_ON_A_CLUSTER = 2000


class Workers(NamedTuple):
    executor: Executor
    work: Callable[[Batch], list[Outcome]]
    appetite: int
    """Batches to keep in hand."""
    look: Callable[[], None] = lambda: None
    """To call while waiting."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker(SpawnProcess):
    def start(self) -> None:
        """Python would have it run the user's script again, which may be what called us."""
        script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
        try:
            # With a safe path, the user's files cannot hide Python's own modules.
            with _environment(ONE_THREAD | {"PYTHONSAFEPATH": "1"}):
                super().start()
        finally:
            sys.modules["__main__"] = script


class _Fresh(SpawnContext):
    Process = _Worker


@contextlib.contextmanager
def _environment(defaults: dict[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


@contextlib.contextmanager
def this_process() -> Iterator[Workers]:
    with ThreadPoolExecutor(1) as pool:
        yield Workers(pool, run_batch, 1)


@contextlib.contextmanager
def processes(count: int) -> Iterator[Workers]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, _Fresh(), _start_worker) as pool:
        try:
            yield Workers(pool, run_batch, 3 * count)
        finally:
            for worker in set(multiprocessing.active_children()) - others:  # a batch may be long
                worker.kill()


def _start_worker() -> None:
    """Ctrl-C is for the command to act on. If that is killed, the worker goes too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        multiprocessing.connection.wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextlib.contextmanager
def cluster(address: str, say: Callable[[str], None]) -> Iterator[Workers]:
    distributed = require("distributed", "cluster", "--cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we say what went wrong, once
    logging.getLogger("tornado").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CLUSTER_PATIENCE, set_as_default=False)
    except ValueError as error:
        raise InputError(f'--cluster: expected an address such as "tcp://127.0.0.1:8786": {error}') from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}") from None
    with client:
        had_workers, looked = True, 0.0

        def look() -> None:
            nonlocal had_workers, looked
            if time.monotonic() - looked > 2:
                with contextlib.suppress(Exception):  # the futures tell if the scheduler has gone
                    has_workers = bool(client.scheduler_info()["workers"])
                    if had_workers and not has_workers:
                        say("The cluster has no workers; waiting for some.")
                    had_workers, looked = has_workers, time.monotonic()

        yield Workers(client.get_executor(pure=False), run_batch, _BATCHES_ON_A_CLUSTER, look)


@contextlib.contextmanager
def live(count: int) -> Iterator[Workers]:
    """Each run is three processes, followed by a thread."""
    stopping = threading.Event()

    def heed(trial: Trial) -> None:
        if stopping.is_set():
            trial.interrupt(signal.SIGINT)

    def work(batch: Batch) -> list[Outcome]:
        trials = [Trial(Scenario(batch.recipe), run, batch) for run in batch.runs]
        for trial in trials:
            trial.pulses.append(functools.partial(heed, trial))
            run_processes(trial)
        return [] if stopping.is_set() else [trial.result() for trial in trials]

    with ThreadPoolExecutor(count) as pool:
        try:
            yield Workers(pool, work, count)
        finally:
            stopping.set()
