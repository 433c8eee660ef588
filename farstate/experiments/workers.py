"""Where batches of runs are carried out. Each kind of worker is an Executor and a function to give it."""

import contextlib
import logging
import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import NamedTuple

from farstate.experiments.trial import Batch, Trial, run_batch
from farstate.extras import require
from farstate.launch.supervisor import run_processes
from farstate.scenario import Scenario
from runtime.core import Report
from runtime.errors import InputError, RunError

_CLUSTER_PATIENCE = 10  # seconds
_BATCHES_ON_A_CLUSTER = 2000


class Workers(NamedTuple):
    executor: Executor
    work: Callable[[Batch], list[Report]]
    appetite: int
    """Batches to keep in hand."""
    look: Callable[[], None] = lambda: None
    """To call while waiting."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def processes(count: int) -> Iterator[Workers]:
    os.environ["PYTHONSAFEPATH"] = "1"  # or a worker would import the user's own files in place of Python's
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker) as pool:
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

    def one(trial: Trial) -> None:
        run_processes(trial, lambda: trial.interrupt(signal.SIGINT) if stopping.is_set() else None)

    def work(batch: Batch) -> list[Report]:
        trials = [Trial(Scenario(batch.recipe), run, batch.warm_up) for run in batch.runs]
        for trial in trials:
            # A supervisor lowers its thread's priority for good, which the next run's nodes would inherit.
            with ThreadPoolExecutor(1) as fresh:
                fresh.submit(one, trial).result()
        return [] if stopping.is_set() else [trial.result() for trial in trials]

    with ThreadPoolExecutor(count) as pool:
        try:
            yield Workers(pool, work, count)
        finally:
            stopping.set()
