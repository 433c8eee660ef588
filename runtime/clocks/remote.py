"""Another host's clock, worked out from packets.

No packet arrives before it was sent. So (arrival - sending) of packets from there is never below the offset
between the clocks, and (sending - arrival) of probes to there is never above it. The quickest each way make
the least round trip, and the offset is taken to lie in the middle. With no probes it is taken as the first.

The middle is wrong by half of any difference between the two ways. That does no harm to estimates, but can
make every input late. So a `cautious` clock takes the second bound, which is never late.
"""

from collections import deque
from itertools import pairwise

from runtime.clocks.steps import SECOND

MOST_DRIFT = 500e-6
_BUCKET = 2 * SECOND  # only the quickest packet of each counts
_BUCKETS = 128
_IMPLAUSIBLE = SECOND // 4  # a sample this far from the line tells of congestion or of a jump, not of drift
_STEADY, _STEADY_SECONDS = SECOND // 50, 5

Point = tuple[int, int]
"""A reading of the remote clock, and a bound on ours minus it."""


class RemoteClock:
    def __init__(self, sent: int, arrived: int, *, cautious: bool = False) -> None:
        self.born = arrived
        self._share = 1 if cautious else 2
        self._reset(sent, arrived)

    def local(self, remote: int) -> int:
        """What our clock read when theirs read `remote`."""
        return remote + self._envelope(remote) - self.round_trip // self._share

    def heard(self, sent: int, arrived: int) -> None:
        """A packet that left at `sent` on their clock came at `arrived` on ours."""
        newest, point = self._inward[-1], (sent, arrived - sent)
        excess = point[1] - self._envelope(sent)
        if excess > _IMPLAUSIBLE + 2 * MOST_DRIFT * abs(sent - newest[0]):
            self._doubt(sent, arrived, excess)
            return
        self._late.clear()
        if excess < -_IMPLAUSIBLE:  # all before it were held up, and tell nothing of the drift
            self._reset(sent, arrived)
            return
        if sent // _BUCKET > newest[0] // _BUCKET:
            self._inward.append(point)
            self._fit()
            return
        if excess < newest[1] - self._envelope(newest[0]) and sent // _BUCKET == newest[0] // _BUCKET:
            self._inward[-1] = point
        if excess < 0:
            self._anchor = point
            self._measure_round_trip()

    def answered(self, asked: int, answered: int, arrived: int) -> None:
        """A probe left at `asked` on our clock, and was answered at `answered` on theirs."""
        if asked - answered - self._envelope(answered) > _IMPLAUSIBLE:  # their clock stood still for a while
            self._reset(answered, arrived)
        self.heard(answered, arrived)
        self._outward.append((answered, asked - answered))
        self._measure_round_trip()

    def _doubt(self, sent: int, arrived: int, excess: int) -> None:
        """With no probes to ask, a delay that jumps and then holds steady is put down to their clock."""
        second = arrived // SECOND
        self._late[second] = min(excess, self._late.get(second, excess))
        if len(self._late) > _STEADY_SECONDS:
            least = list(self._late.values())[:-1]
            del self._late[next(iter(self._late))]
            if not self._outward and max(*least, excess) - min(least) < _STEADY:
                self._reset(sent, arrived)

    def _reset(self, sent: int, arrived: int) -> None:
        self.drift = 0.0
        """How much faster our clock runs."""
        self.round_trip = 0
        self._late: dict[int, int] = {}  # the least excess in each recent second
        self._anchor = (sent, arrived - sent)
        self._inward: deque[Point] = deque([self._anchor], maxlen=_BUCKETS)
        self._outward: deque[Point] = deque(maxlen=_BUCKETS)

    def _envelope(self, remote: int) -> int:
        return self._anchor[1] + round(self.drift * (remote - self._anchor[0]))

    def _fit(self) -> None:
        """The line under all the points that is highest at their middle: an edge of their lower hull."""
        hull: list[Point] = []
        for point in self._inward:
            while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
                hull.pop()
            hull.append(point)
        middle = (hull[0][0] + hull[-1][0]) // 2
        slope = next(_slope(a, b) for a, b in pairwise(hull) if b[0] >= middle)
        self.drift = min(max(slope, -MOST_DRIFT), MOST_DRIFT)
        self._anchor = min(hull, key=lambda point: point[1] - self._envelope(point[0]))
        self._measure_round_trip()

    def _measure_round_trip(self) -> None:
        """When probes stop coming back, the last value stands."""
        while self._outward and self._outward[0][0] < self._inward[0][0] - _BUCKET:
            self._outward.popleft()
        if self._outward:
            self.round_trip = max(min(self._envelope(time) - bound for time, bound in self._outward), 0)


def _slope(a: Point, b: Point) -> float:
    return (b[1] - a[1]) / (b[0] - a[0])
