"""Round tags for a receiver's epochs, so that receivers whose clocks differ by milliseconds still share epochs."""

from collections import deque
from statistics import median

from aff_ground.gnss.times import GPS_START_S, wrapped
from aff_onboard.arrays import NS_PER_S

_MS = 1_000_000
_STEPS_NS = [ms * _MS for ms in (1000, 500, 250, 200, 125, 100, 50, 40, 25, 20, 10)]
_FIRST_STEP_NS = 50 * _MS  # until there is an interval to go by
_JITTER_NS = 1.5 * _MS
_STICKY = 0.6  # of a step: tags that lie half way between two round times keep to one side


class Grid:
    """The step is the coarsest of which the receiver's recent intervals are multiples, and at most a second."""

    def __init__(self) -> None:
        self._intervals_ns: deque[int] = deque(maxlen=12)
        self._tag_ns: int | None = None
        self._offset_ns = 0

    def rounded(self, tag_ns: int) -> int:
        if self._tag_ns is not None and tag_ns > self._tag_ns:
            self._intervals_ns.append(tag_ns - self._tag_ns)
        self._tag_ns, step_ns, since_ns = tag_ns, self._step_ns(), tag_ns - GPS_START_S * NS_PER_S
        same_side_ns = self._offset_ns + wrapped(since_ns - self._offset_ns, step_ns)
        self._offset_ns = same_side_ns if abs(same_side_ns) < _STICKY * step_ns else wrapped(since_ns, step_ns)
        return tag_ns - self._offset_ns

    def _step_ns(self) -> int:
        if not (intervals_ns := self._intervals_ns):
            return _FIRST_STEP_NS
        for step_ns in _STEPS_NS:
            fitting = sum(abs(wrapped(each_ns, step_ns)) <= _JITTER_NS for each_ns in intervals_ns)
            if 3 * fitting >= 2 * len(intervals_ns) and intervals_ns[-1] > _STICKY * step_ns:  # some are clock jumps
                return step_ns
        usual_ns = median(intervals_ns)
        return _FIRST_STEP_NS if usual_ns > 0.9 * NS_PER_S else max(round(usual_ns / _MS), 1) * _MS
