import asyncio
import contextlib
import gc
import logging
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from farstate.network.namespaces import two_hosts
from runtime.drivers.live import loop_factory
from runtime.errors import RunError
from runtime.estimation import kernels
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from tests.rigs.processes import PATIENCE

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")

gc.set_threshold(100_000)  # as the command does: imports and runs make many objects, and hardly any garbage


def pytest_collection_modifyitems(items):
    items[:] = [
        item
        for item in items
        if not item.get_closest_marker("one_kernel") or item.callspec.params["both_kernels"] == kernels.IN_USE
    ]


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def _fresh_logger():
    """Commands and benchmarks that are called in this process set it up for themselves."""
    logger = logging.getLogger("farstate")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture
def real_data():
    """The folder of logs recorded by others, which docs/testing.md lists."""
    folder = Path(os.environ.get("FARSTATE_DATA", ""))
    if not (folder / "sensors").is_dir():
        pytest.skip("needs third-party logs; set FARSTATE_DATA (see docs/testing.md)")
    return folder.resolve()


@pytest.fixture
def namespaces():
    try:
        with two_hosts():
            pass
    except RunError as error:
        pytest.skip(str(error))


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        quiet.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        with contextlib.closing(driver.chromium.launch(executable_path=chromium, args=quiet)) as browser:
            page = browser.new_page()
            page.set_default_timeout(PATIENCE * 1000)
            yield page


@pytest.fixture
def write(tmp_path):
    """Write a file in this test's own folder."""

    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def rough_curves(monkeypatch):
    """`design` simulates the points of its curves for as few steps as it ever does."""
    monkeypatch.setattr("farstate.prediction.curves._SECONDS", 0)


@pytest.fixture
def rough_design(rough_curves, monkeypatch):
    """And its predictions too. This is for tests that read no simulated figure."""
    monkeypatch.setattr("farstate.prediction.design._SECONDS", 0)


@pytest.fixture
def rough_claims(monkeypatch):
    """Claims under a trigger get a short calibration. The estimates themselves do not depend on it."""
    monkeypatch.setattr("farstate.assembly.calibration._STEPS", 1)


@pytest.fixture(scope="module", params=["compiled", "numpy"])
def both_kernels(request):
    if request.param == "compiled" and kernels.IN_USE != "compiled":
        pytest.skip("the compiled kernels are not built")
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setattr(kernels, "Buffer", DelayBuffer)
        yield


def pytest_asyncio_loop_factories(config, item):
    """Transports are tested on the commands' loop, and the library on the one that its users have."""
    return (
        {"commands": loop_factory()}
        if "runtime" in item.path.parent.parts[-1:]
        else {"asyncio": asyncio.new_event_loop}
    )
