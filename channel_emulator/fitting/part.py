"""What a fit finds for one part of a link: its losses, or its delays."""

from dataclasses import dataclass

from runtime.core import Report


@dataclass(frozen=True)
class PartFit:
    figures: Report
    setting: Report | None
    """For the scenario, if there is anything to imitate."""
    misfit: str | None
    """How the measurements differ from what that setting would give."""
