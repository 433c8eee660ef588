"""What a run tells the dashboard's server, as lines of JSON: one `About`, and then a `Frame` at a time."""

from typing import TypedDict

from farstate.scoring.results import Summary


class Heading(TypedDict):
    title: str
    dt: float
    speed: float
    states: list[str]
    estimators: list[str]
    inputs: list[str]
    references: list[str]


class About(TypedDict):
    heading: Heading
    controls: bool
    sockets: dict[str, int]
    hosts: list[str]


class News(TypedDict):
    """What has happened since the frame before."""

    points: list[list[object]]
    inputs: list[list[object]]
    fates: dict[str, int]
    delays: list[float]


class Frame(TypedDict):
    news: News
    summary: Summary
    notices: list[str]
