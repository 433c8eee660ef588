"""`farstate fit`: the statistics of a measured link, and the [channel.data] table that imitates it."""

import json

import numpy as np

from channel_emulator.fitting.delays import fit_delays
from channel_emulator.fitting.losses import fit_losses
from channel_emulator.fitting.results import LinkFit, Table
from channel_emulator.trace import Trace

_FEW_BURSTS = 10
_MOST_DUPLICATES = 0.25  # of the packets that arrived


def fit(source: Trace) -> LinkFit:
    measured, scale = source.measured, source.scale
    losses, delays = fit_losses(np.isinf(measured.delays)), fit_delays(measured.delays * scale)
    sent, lost, bursts = losses.figures["sent"], losses.figures["lost"], losses.figures["bursts"]
    model: Table = {key: part.setting for key, part in (("loss", losses), ("delay", delays)) if part.setting}
    misfits = [part.misfit for part in (losses, delays) if part.misfit]
    if measured.duplicates > _MOST_DUPLICATES * (sent - lost):
        misfits.append(
            "so many duplicates suggest several senders, hosts or runs in one file, and a packet counts as "
            "lost only if all lost it; give each a file of its own"
        )
    elif measured.duplicates:
        model["duplicate"] = float(f"{measured.duplicates / (sent - lost):.3g}")

    notes = [*filter(None, [measured.reading]), *measured.doubts]
    if measured.round_trips:
        halving = ", and --scale 0.5 gives its delay" if scale == 1 else ""
        notes.append(f"the loss is that of a round trip; one way has from none of it to all{halving}")
    if not lost and not measured.shows_loss:
        notes.append("no row shows a loss, but one that has no row would go unseen without sequence numbers")
    elif not lost:
        notes.append(
            f"nothing was lost, so the loss is below {1 - 0.05 ** (1 / sent):.2%}, with 95% confidence"
        )
    elif bursts < _FEW_BURSTS:
        notes.append(f"fail and recover rest on {bursts} of the {_FEW_BURSTS} or more bursts that they need")
    if lost and measured.round_trips:
        notes.append("bursts are counted in packets, so ping as often as the sensor will send")

    given = {"column": source.column, "unit": source.unit, "scale": None if scale == 1 else scale}
    trace = {"path": source.path.as_posix()} | {
        key: value for key, value in given.items() if value is not None
    }
    return {
        **losses.figures,
        "duplicates": measured.duplicates,
        **delays.figures,
        "misfits": misfits,
        "notes": notes,
        "channel": model,
        "toml": _block(model),
        "replay_toml": _block({"trace": trace if len(trace) > 1 else trace["path"]}),
    }


def _block(table: Table) -> str:
    return "".join(["[channel.data]\n", *(f"{key} = {_toml(value)}\n" for key, value in table.items())])


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
