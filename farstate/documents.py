"""A scenario as plain tables, for those who change it before it is interpreted."""

from collections.abc import Iterator
from typing import Any

from runtime.scenario.settings import one_or_many

Document = dict[str, Any]


def links_with_traces(document: Document) -> Iterator[Document]:
    """Of the channel and of each sensor. The document must be known to be sound."""
    for owner in (document, *one_or_many(document.get("sensor", []))):
        for link in owner.get("channel", {}).values():
            if isinstance(link, dict) and link.get("trace"):
                yield link
