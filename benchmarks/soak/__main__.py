"""python -m benchmarks.soak [MINUTES [SEED [udp|mqtt]]]"""

import contextlib
import itertools
import random
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.soak.accounts import end_to_end, within_each
from benchmarks.soak.network import Network, distant_hosts
from benchmarks.soak.rig import NODES, Life, Rig

_GROWTH = 1.05


class Soak:
    def __init__(self, rig: Rig, luck: random.Random) -> None:
        self.rig, self.luck = rig, luck
        self.faults: Counter[str] = Counter()
        self.recoveries: list[float] = []
        self.failures: list[str] = []

    def phase(self, seconds: float, kinds: Sequence[str]) -> list[Life]:
        """Start all, hurt one after another, and stop them so that nothing is left under way."""
        rig = self.rig
        for role in reversed(rig.roles):
            rig.start(role)
        end, turns = time.monotonic() + seconds, itertools.cycle(self.luck.sample(kinds, len(kinds)))
        while time.monotonic() < end:
            time.sleep(self.luck.uniform(2, 5))
            for life in rig.alive.values():
                if life.process.poll() is not None:
                    raise SystemExit(f"{life.output.stem} died on its own; see {rig.folder}")
                life.weigh()
            self._hurt(self.luck.choice(rig.roles), next(turns))
        time.sleep(3)
        for role in rig.roles:
            rig.alive[role].end(signal.SIGTERM)
            time.sleep(0.5)
        return [rig.alive[role] for role in rig.roles]

    def _hurt(self, role: str, kind: str) -> None:
        life = self.rig.alive[role]
        if self.rig.network and kind in ("moved", "unplugged"):
            (self.rig.network.move if kind == "moved" else self.rig.network.unplug)(
                self.luck.uniform(0.05, 3)
            )
        elif kind == "paused":
            life.process.send_signal(signal.SIGSTOP)
            time.sleep(self.luck.uniform(0.05, 3))
            life.process.send_signal(signal.SIGCONT)
        else:
            life.end(signal.SIGKILL if kind == "killed" else signal.SIGTERM)
            time.sleep(self.luck.uniform(0, 2))
            self.rig.start(role)
        self.faults[kind] += 1
        if (took := self.rig.recovery()) is None:
            self.failures.append(f"no recovery after {life.output.stem} was {kind}")
        else:
            self.recoveries.append(took)


def soak(transport: str, network: Network | None, seconds: float, seed: int) -> Iterator[str]:
    folder = Path(tempfile.mkdtemp(prefix="farstate-soak-"))
    with contextlib.closing(Rig(transport, folder, network)) as rig:
        test = Soak(rig, random.Random(seed))
        long_lives = test.phase(seconds / 2, ["paused"])[: len(NODES)]
        test.phase(
            seconds / 2, ["paused", "killed", "killed", "stopped", *["moved", "unplugged"] * bool(network)]
        )
    sent, unexplained = end_to_end(*(life.summary for life in long_lives))
    failures = [*test.failures, *within_each(rig.lives, folder / "recordings/r.mcap")]
    failures += [f"{unexplained} packets are not accounted for"] * bool(unexplained)
    failures += [f"the step went back {rig.went_back} times"] * bool(rig.went_back)
    weights = []
    for life in long_lives:
        quarter = max(len(life.memory) // 4, 1)
        early, late = (
            statistics.median(life.memory[quarter : 2 * quarter]),
            statistics.median(life.memory[-quarter:]),
        )
        weights.append(f"{life.role} {early:.1f} to {late:.1f}")
        failures += [f"the {life.role} grew"] * (late > _GROWTH * early)
    faults = ", ".join(f"{count} {kind}" for kind, count in test.faults.items())
    recovery = f"{statistics.median(test.recoveries):.1f} s, {max(test.recoveries):.1f} s"
    cells = (
        transport.upper() + ", two hosts" * bool(network),
        faults,
        recovery,
        f"{unexplained:,} of {sent:,}",
        "; ".join(weights),
    )
    print(f"| {' | '.join(cells)} |", flush=True)
    yield from (f"{transport}: {failure}; see {folder}" for failure in failures)
    if not failures:
        shutil.rmtree(folder)


def main(minutes: str = "10", seed: str = "1", only: str = "") -> None:
    print(
        "| | Faults | Recovery: median, longest | Packets unexplained | Memory in MB |\n|---|---|---|---|---|"
    )
    failures: list[str] = []
    for transport in [only] if only else ["udp", "mqtt"]:
        for hosts in (distant_hosts, contextlib.nullcontext):
            with hosts() as network:
                failures += soak(transport, network, 60 * float(minutes), int(seed))
    sys.exit("\n".join(failures) or 0)


main(*sys.argv[1:])
