"""Keeping a stream's time rising, through late, repeated and missing frames."""

from collections import Counter, deque

from gridkoop.support.arrays import FloatArray

_REMEMBERED = 600  # stamps
_SET_BACK = 1.0  # s of nothing but late frames, which show that the clock has changed


class Ordering:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts, self._shift, self._behind = counts, 0.0, 0
        self._recent: deque[float] = deque(maxlen=_REMEMBERED)

    @property
    def started(self) -> bool:
        return bool(self._recent)

    def accepted(self, t: FloatArray, x: FloatArray, rate: float) -> tuple[FloatArray, FloatArray]:
        """Return the frames that are later than all before them."""
        kept, t, recent = [], t.copy(), self._recent
        for k, stamp in enumerate(t.tolist()):
            if recent and stamp <= recent[-1]:
                self._behind += 1
                if self._behind <= max(_SET_BACK * rate, 3):
                    self._counts["repeated frames" if stamp in recent else "late frames"] += 1
                    continue
                self._counts["steps back of the clock"] += 1
                self._shift += recent[-1] + self._behind / rate - stamp
                recent.clear()
            elif recent:
                self._counts["missing frames"] += max(round((stamp - recent[-1]) * rate) - 1, 0)
            recent.append(stamp)
            kept.append(k)
            t[k], self._behind = stamp + self._shift, 0
        return t[kept], x[kept]
