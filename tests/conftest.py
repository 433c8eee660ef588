import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def real_data():
    """The folder of logs recorded by others, which docs/testing.md lists."""
    folder = Path(os.environ.get("FARSTATE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs third-party logs; set FARSTATE_DATA (see docs/testing.md)")
    return folder.resolve()


@pytest.fixture
def write(tmp_path):
    """Write a file in this test's own folder."""

    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
