"""Modules of one name in several folders."""

import sys

import pytest

from runtime.devices.loading import load_function
from runtime.devices.places import Function
from runtime.errors import InputError

LAW = "from own_gains import GAIN\ndef gain():\n    return GAIN\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(folder, module, **files):
        (tmp_path / folder).mkdir()
        for name, text in files.items():
            (tmp_path / folder / f"{name}.py").write_text(text)
        return load_function(Function(module, "gain", tmp_path / folder))()

    monkeypatch.setattr(sys, "path", [*sys.path])
    assert load("old", "own_law", own_law=LAW, own_gains="GAIN = 1") == 1
    yield load
    for name in ("own_law", "own_gains", "other_law"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("module", "files", "hidden"),
    [
        ("own_law", {"own_law": "gain = lambda: 2"}, "own_law"),
        ("own_law", {"own_law": LAW, "own_gains": "GAIN = 2"}, "own_gains"),
        ("other_law", {"other_law": LAW, "own_gains": "GAIN = 2"}, "own_gains"),
    ],
)
def test_another_folders_module_is_never_taken_in_silence(load, module, files, hidden):
    with pytest.raises(InputError, match=rf"old.{hidden}\.py in place of .*new.{hidden}\.py"):
        load("new", module, **files)


def test_a_copy_an_unused_namesake_and_an_installed_package_are_no_trouble(load):
    assert load("copy", "own_law", own_law=LAW, own_gains="GAIN = 1") == 1
    law = "import json, numpy\ngain = lambda: 3"
    assert load("new", "other_law", other_law=law, own_gains="GAIN = 2", json="", numpy="") == 3
