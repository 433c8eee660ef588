"""Logs in local time, against the standard library's own conversion."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from runtime.tables.dates import BadDate, read_dates
from tests.rigs.virtual import scenario

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("day", ["2026-03-28", "2026-10-24"])
def test_local_dates_run_evenly_through_a_change_of_the_clocks(day, way):
    first = round(datetime.fromisoformat(f"{day}T22:00Z").timestamp())
    seconds = range(first, first + 6 * 3600, 600)[::way]
    cells = [datetime.fromtimestamp(second, BERLIN).strftime("%Y-%m-%d %H:%M:%S") for second in seconds]
    assert read_dates(cells, None, BERLIN) == [second * 10**9 for second in seconds]


def test_a_date_keeps_its_own_zone_and_a_mixture_is_refused():
    assert read_dates(["1970-01-02T00:00:00Z"], None, BERLIN) == [86_400 * 10**9]
    with pytest.raises(BadDate):
        read_dates(["2026-01-01T00:00:00Z", "2026-01-01T00:00:01"], None, BERLIN)


def test_a_scenario_reads_its_log_in_its_zone(write):
    log = write("log.csv", "t,y\n2026-03-29 01:50:00,1\n2026-03-29 03:00:00,2\n")
    text = 'model = { preset = "level", dt = 600, outputs = ["y"] }\n'
    text += f'sensor = {{ source = "{log}", time = "t", time_zone = "Europe/Berlin" }}'
    assert scenario(text).logs[0].steps.tolist() == [0, 1]
