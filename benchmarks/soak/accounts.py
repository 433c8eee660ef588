"""Whether every datagram of a soak can be traced."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.soak.rig import Life
from runtime.files.mcap.layout import DATAGRAMS, part_path, parts_of
from runtime.files.mcap.reader import Recording

_LOST_ON_THE_WAY = ("kernel_dropped", "send_failed", "queue_dropped", "unsent")


def fates(estimator: Any) -> int:
    entry = estimator["estimators"]["buffered"]
    return int(entry["used"] + sum(entry["rejected"].values()) + estimator["probe_replies"])


def end_to_end(sensor: Any, channel: Any, estimator: Any) -> tuple[int, int]:
    """Of three nodes that were never killed: the packets sent, and those that no counter explains."""
    links = [node["links"].get("data", {}) for node in (sensor, channel, estimator)]
    counted = sum(link.get(key, 0) for link in links for key in _LOST_ON_THE_WAY)
    return links[0]["sent"], links[0]["sent"] - links[1]["dropped"] - counted - fates(estimator)


def within_each(lives: list[Life], recordings: Path) -> Iterator[str]:
    """What does not add up within any one process. A killed estimator must at least leave its recording."""
    estimators = [life for life in lives if life.role == "estimator"]
    parts = [Recording(part_path(recordings, number)) for number in parts_of(recordings)]
    firsts = [part for part in parts if not part.about["first_message"]]
    if len(firsts) != len(estimators):
        yield f"{len(estimators)} estimators left {len(firsts)} recordings"
    for life, recording in zip(estimators, firsts, strict=False):
        heard = Counter(topic for topic, _ in recording.messages())[DATAGRAMS]
        if not heard or (life.summary and heard != fates(life.summary)):
            yield f"{life.output.stem} recorded {heard} datagrams, which is not what it counted"
    for life in lives:
        link = life.summary["links"]["data"] if life.role == "channel" and life.summary else None
        if link and link["sent"] + link["duplicated"] != link["dropped"] + link["delivered"]:
            yield f"{life.output.stem} lost count: {link}"
        if "Traceback" in life.output.with_suffix(".log").read_text():
            yield f"{life.output.stem} printed a traceback"
