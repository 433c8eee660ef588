"""Modules of one name in several folders."""

import sys

import pytest

from farstate import examples
from runtime.devices.loading import load_function
from runtime.devices.places import Function
from runtime.errors import InputError

FILES = {
    "itself": {"own_law.py": "gain = lambda: {}"},
    "a helper": {
        "own_law.py": "from own_gains import GAIN\ngain = lambda: GAIN",
        "own_gains.py": "GAIN = {}",
    },
    "a package": {
        "own_law/__init__.py": "from .inner import gain",
        "own_law/inner.py": "import own_gains\ngain = lambda: own_gains.GAIN",
        "own_gains.py": "GAIN = {}",
    },
    "a data file": {
        "own_law.py": "gain = lambda: int(open(__file__[:-2] + 'txt').read())",
        "own_law.txt": "{}",
    },
    "an installed name": {"own_law.py": "import json\ngain = lambda: json.loads('{}')", "json.py": ""},
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(number, files):
        for name, text in files.items():
            (path := tmp_path / str(number) / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text.format(number))
        return load_function(Function("own_law", "gain", tmp_path / str(number)))

    monkeypatch.setattr(sys, "path", [*sys.path])
    yield load
    for name in [name for name in sys.modules if name.startswith(("own_law", "own_gains"))]:
        del sys.modules[name]


@pytest.mark.parametrize("files", FILES.values(), ids=FILES)
def test_each_folder_gives_its_own_code_and_leaves_the_first_in_place(load, files):
    gains = [load(number, files) for number in (1, 2, 3, 1, 2)]
    assert [gain() for gain in gains] == [1, 2, 3, 1, 2] and sys.modules["own_law"].gain() == 1


def test_a_helper_that_would_come_from_the_other_folder_later_is_refused(load):
    files = {
        "own_law.py": "def gain():\n    import own_gains\n    return own_gains.GAIN",
        "own_gains.py": "GAIN = {}",
    }
    assert load(1, files)() == 1
    with pytest.raises(InputError, match="own_gains is imported only inside a function"):
        load(2, files)


def test_a_module_that_only_another_folder_has_is_missing(load):
    load(1, FILES["itself"])
    with pytest.raises(InputError, match="No module named 'own_law'"):
        load(2, {"other.py": ""})


def test_a_module_of_a_package_is_found_though_its_own_folder_was_named_before(load, tmp_path):
    for place in (
        Function("ball_beam", "Pid", examples.path("motor").parent),
        Function("farstate.examples.ball_beam", "Pid", tmp_path),
    ):
        assert load_function(place).__name__ == "Pid"
