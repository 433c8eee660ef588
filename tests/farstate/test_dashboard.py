import contextlib
import http.client
import json
import re
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from runtime.files.mcap.reader import Recording
from tests.rigs.processes import PATIENCE, free_addresses, started, wait_until

pytestmark = pytest.mark.programs

NAME = "<img src=x onerror=alert(1)>"
SCENARIO = f"""
model = {{ preset = "motor", states = ["<b>angle", "rate"] }}
channel.data.netem = "loss 10% delay 20ms 10ms"
estimator = [{{ name = '{NAME}' }}, {{ kind = "kalman" }}]
"""
JSON = {"Content-Type": "application/json"}


@contextlib.contextmanager
def serving(*arguments):
    with started(*arguments, announces=False) as process:
        line = next(line for line in process.stderr if "http://" in line)
        yield process, line.split("/")[2]


def ask(address, path, body=None, headers=()):
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request("GET" if body is None else "POST", path, body, dict(headers))
        response = connection.getresponse()
        return response.status, response.read().decode()


def summary_at(address):
    return json.loads(ask(address, "/state")[1])["summary"] or {"steps": 0, "changes": []}


def metrics_at(address):
    families = text_string_to_metric_families(ask(address, "/metrics")[1])
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


BLUE_PIXELS = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
    .filter((value, at, all) => at % 4 == 2 && value > all[at - 2] + 100).length"""


def test_the_page_shows_a_live_run_and_its_controls_change_the_link_on_the_record(write, tmp_path, page):
    errors, asked = [], set()
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: asked.add(request.url.split("/")[2]))
    with serving("run", write("s.toml", SCENARIO), "--dashboard", "--record", tmp_path / "r.mcap") as (
        run,
        address,
    ):
        page.goto(f"http://{address}/")
        row = page.locator("#estimators tr", has_text=NAME)
        row.get_by_text("ok", exact=True).wait_for()
        canvases = page.locator("canvas").all()
        wait_until(lambda: all(canvas.evaluate(BLUE_PIXELS) > 50 for canvas in canvases[:2] + canvases[3:]))
        assert len(canvases) == 4 and page.locator("img, b").count() == 0

        page.click("#cut")
        row.get_by_text("stale").wait_for()
        page.locator("#sensors").get_by_text("silent").wait_for()
        page.click("#cut")
        page.locator("#delay").fill("8")
        page.locator("#quantiles", has_text=re.compile(r"median (8|9|\d\d)\d\.")).wait_for()

        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        run.terminate()
        page.get_by_text("the run has ended").wait_for()
        run.wait(PATIENCE)
    assert (errors, asked) == ([], {address})
    changes = [
        json.loads(text) for topic, text in Recording(tmp_path / "r.mcap").messages() if topic == "/changes"
    ]
    assert [(change["cut"], change.get("delay")) for change in changes] == [
        (True, None),
        (False, None),
        (False, 0.08),
    ]


def test_only_the_page_itself_or_a_program_changes_the_link_and_a_stuck_reader_harms_nothing(write):
    with serving("run", write("s.toml", SCENARIO), "--dashboard") as (run, address):
        host, port = address.split(":")
        assert host == "127.0.0.1"
        with socket.create_connection((host, port)) as stuck:
            stuck.sendall(f"GET /state HTTP/1.1\r\nHost: {address}\r\n\r\n".encode() * 200)
            cut = '{"cut": true}'
            for status, body, headers in (
                (403, cut, JSON | {"Origin": "http://elsewhere.example"}),
                (403, cut, JSON | {"Origin": "null"}),
                (403, cut, {"Content-Type": "text/plain"}),
                (
                    403,
                    cut,
                    JSON | {"Host": f"rebound.example:{port}", "Origin": f"http://rebound.example:{port}"},
                ),
                (400, '{"loss": 2}', JSON),
                (400, '{"delay": NaN}', JSON),
                (400, "[", JSON),
                (204, '{"loss": 1}', JSON),
            ):
                assert ask(address, "/link", body, headers)[0] == status
            wait_until(lambda: summary_at(address)["changes"])
            assert [(c["loss"], c["cut"]) for c in summary_at(address)["changes"]] == [(1, False)]
            wait_until(
                lambda: metrics_at(address).get(("farstate_link_packets_total", "data", "dropped"), 0) > 100
            )
        assert metrics_at(address)["farstate_status", NAME, "ok"] == 0
        run.kill()
        run.communicate(timeout=PATIENCE)  # it ends only when the server, which shares the pipe, has gone


def test_nodes_on_their_own_serve_metrics_and_a_page_without_controls(write):
    estimator, scraped = free_addresses(2)
    path = write("s.toml", f'{SCENARIO}transport.estimator = "{estimator}"')
    with (
        serving("estimator", path, "--dashboard", "--out", path.parent) as (_, address),
        serving("sensor", path, "--metrics", scraped),
    ):
        wait_until(lambda: metrics_at(address).get(("farstate_packets_total", NAME, "used"), 0) > 20)
        wait_until(lambda: metrics_at(scraped).get(("farstate_link_packets_total", "data", "sent"), 0) > 20)
        state = json.loads(ask(address, "/state")[1])
        assert any(frame["points"] for frame in state["frames"]) and not state["about"]["controls"]
        assert (ask(address, "/link", "{}", JSON)[0], ask(scraped, "/state")[0]) == (403, 404)
