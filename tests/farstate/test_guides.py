"""Each guide is followed as its reader would: files are written, and commands are run, in order."""

import re
import shlex
from pathlib import Path

import pytest

from tests.rigs.processes import farstate

GUIDES = Path(__file__).parents[2] / "docs" / "guides"


def follow(guide, folder):
    """Yields what each command printed."""
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", (GUIDES / guide).read_text(), re.M | re.S):
        if language == "sh":
            for line in text.splitlines():
                status = int(match[1]) if (match := re.search(r"exits with status (\d)", line)) else 0
                yield farstate(*shlex.split(line, comments=True)[1:], cwd=folder, status=status)
            continue
        name, _, where = text.partition("\n")[0].removeprefix("# ").partition(", ")
        before = (folder / name).read_text() if where else ""
        if where.startswith("under "):
            header = where.removeprefix("under ") + "\n"
            (folder / name).write_text(before.replace(header, header + text))
        else:
            (folder / name).write_text(before + text)


@pytest.fixture(autouse=True)
def _every_guide_is_followed():
    assert len(list(GUIDES.glob("*.md"))) == 2


def test_the_hoist_passes_fails_in_a_cut_and_passes_once_it_holds(tmp_path):
    first, cut, held, cuts, *_ = follow("controller-in-ci.md", tmp_path)
    assert "PASSED" in first.stdout and "FAILED" in cut.stdout and "PASSED" in held.stdout
    assert re.search(r"^ +1s .* 100%", cuts.stdout, re.M) and not re.search(
        r"^ +5s .* 100%", cuts.stdout, re.M
    )
    assert 'name="holds its height"' in (tmp_path / "junit/seed-2.xml").read_text()


def test_the_protocol_that_the_guide_confirms_is_the_one_chosen(tmp_path):
    design, choice, confirmed = follow("choosing-a-protocol.md", tmp_path)
    assert "0.0% of steps get an input" in design.stdout
    assert "Choice: horizon 3." in choice.stdout
    assert "Control cost" in confirmed.stdout
