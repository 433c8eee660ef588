"""A fleet's page and metrics. They are served from its own loop, and cost nothing until someone asks."""

import heapq
import logging
import socket
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from estimator_node.fleet.member import Member
from farstate.dashboard.guard import PAGE, add_files, guard
from farstate.launch.fleet import Fleet
from runtime.estimation.estimate import Status

_LISTED, _MOST_STATES = 100, 6
_WORST_FIRST = {"diverged": 0, "stale": 1, "waiting": 2, "ok": 3}


class FleetServer(Collector):
    def __init__(self, fleet: Fleet, sockets: Mapping[str, socket.socket], hosts: Sequence[str]) -> None:
        self._fleet, self._core, self._sockets, self._hosts = fleet, fleet.core, sockets, hosts
        self._registry = CollectorRegistry()
        self._registry.register(self)

    async def serve(self) -> None:
        logging.getLogger("aiohttp.server").disabled = True
        for name, sock in self._sockets.items():
            guards = [guard(self._hosts)] if name == "page" else []
            app = web.Application(middlewares=guards, client_max_size=1024)
            app.router.add_get("/metrics", self._metrics)
            if name == "page":
                app.router.add_get("/streams", self._streams)
                add_files(
                    app, [PAGE / "style.css", PAGE / "plot.js", *PAGE.with_name("fleet_page").iterdir()]
                )
            await (runner := web.AppRunner(app, access_log=None)).setup()
            await web.SockSite(runner, sock).start()

    def collect(self) -> Iterator[Metric]:
        """No stream's name is a label, so their number is the same for any fleet."""
        summary = self._fleet.summary()
        streams = GaugeMetricFamily("farstate_streams", "Streams, by their status.", labels=["status"])
        for status in get_args(Status):
            streams.add_metric([status], summary["statuses"].get(status, 0))
        fates = CounterMetricFamily(
            "farstate_readings", "Readings and messages, by their fate.", labels=["fate"]
        )
        for fate, count in summary["fates"].items():
            fates.add_metric([fate], count)
        yield from (streams, fates, CounterMetricFamily("farstate_steps", "Steps done.", summary["steps"]))
        yield CounterMetricFamily(
            "farstate_late", "Ticks over a quarter of a step late.", summary["late_ticks"]
        )

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def _streams(self, request: web.Request) -> web.Response:
        scenario, members, words = (
            self._fleet.scenario,
            self._core.roster.members,
            request.query.get("search", "").casefold(),
        )
        found = [member for name, member in members.items() if words in name.casefold()]
        worst = heapq.nsmallest(
            _LISTED,
            found,
            lambda m: (_WORST_FIRST[m.status], not m.faults(), m.heard if m.status != "ok" else 0, m.name),
        )
        opened = members.get(request.query.get("open", ""))
        about = {
            "title": scenario.path.name,
            "dt": scenario.model.dt,
            "states": scenario.model.states[:_MOST_STATES],
        }
        return web.json_response(
            about
            | {
                **self._fleet.summary(),
                "found": len(found),
                "worst": [*map(self._row, worst)],
                "opened": opened and self._row(opened) | self._details(opened),
            }
        )

    def _row(self, member: Member) -> dict[str, Any]:
        saved = member.saved
        x = next(iter(saved.estimates.values()))[0][:_MOST_STATES].tolist() if saved else None
        notes = [*member.faults(), *filter(None, [self._core.senders.assumed(member.name)])]
        return {
            "name": member.name,
            "status": member.status,
            "age": saved and self._core.roster.step - 1 - saved.step + saved.age,
            "x": x,
            "notes": notes,
        }

    def _details(self, member: Member) -> dict[str, Any]:
        counts = next(iter(member.bank.report().values())) if member.bank else None
        points = [
            [step - self._core.roster.step + 1, x[:_MOST_STATES].tolist(), std[:_MOST_STATES].tolist()]
            for step, x, std in member.course()
        ]
        return {
            "fates": {"used": counts["used"]} | counts["rejected"] if counts else {},
            "nis": counts and counts["nis"],
            "points": points,
        }
