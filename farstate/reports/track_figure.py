"""A position's track, as a map."""

from collections.abc import Mapping
from typing import Any

from farstate.reports.drawing import Drawing, legend, panels, styles
from runtime.arrays import Array
from runtime.devices.position import Origin

_MOST_POINTS = 5_000


def track_figure(
    name: str, origin: Origin, tracks: Mapping[str, Array], fixes: Array | None = None
) -> Drawing:
    """Each array has a row of metres east and north for each point."""
    figure, (panel,) = panels(1, 1, 5.0)
    entries: list[tuple[Any, str]] = []
    for (label, track), (colour, _) in zip(tracks.items(), styles(), strict=False):
        some = track[:: len(track) // _MOST_POINTS + 1]
        entries.append((panel.plot(*some.T, color=colour, linewidth=1, zorder=3)[0], f"{label} "))
    if fixes is not None:
        some = fixes[:: len(fixes) // _MOST_POINTS + 1]
        entries.append((panel.plot(*some.T, ".", color="#999999", markersize=3, zorder=2)[0], "fixes"))
    entries.append((panel.plot(*next(iter(tracks.values()))[:1].T, "o", color="black", zorder=4)[0], "start"))
    panel.set(xlabel="East (m)", ylabel="North (m)")
    panel.set_aspect("equal", adjustable="datalim")
    legend(figure, entries)
    where = f"latitude {origin.latitude:.6f}, longitude {origin.longitude:.6f}"
    return Drawing(name, f"The track, in metres from {where}.", figure)
