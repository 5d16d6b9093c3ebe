"""A record, cut into time segments, each of which gets the method that suits it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridkoop.assessment.ambient.background import background
from gridkoop.assessment.ambient.modes import LEAST_SECONDS
from gridkoop.assessment.ambient.tones import is_part_of
from gridkoop.assessment.events import LONG, Event, find_events, swings
from gridkoop.assessment.ringdown.identification import LEAST_SAMPLES, Identified
from gridkoop.assessment.ringdown.segment import LEAST_QUALITY, Ringdown, fitted
from gridkoop.assessment.signals import Even
from gridkoop.assessment.spectrum import highest_peak
from gridkoop.assessment.window import ringdown, switching_times
from gridkoop.support.arrays import FloatArray
from gridkoop.system.trajectory import Trajectory

KINDS = ("quiet", "ambient", "ringdown", "sustained")
_MOST_EVENTS = 10
_ROUGH_DAMPING = 5.0  # points: with a wider interval, an ambient mode cannot be judged
# The share of the motion that modes must explain in a record with no event, for it to be a
# ringdown. The fewer its cycles, the better modes fit ambient swings by chance.
_EXACT, _GOOD = 0.999, 0.95  # where the record is long enough for ambient modes, and where not
_PLAINLY_FREE = 0.97  # below this, a short and steady record is warned of as ambient
_CHANCE_CYCLES, _CHANCE_SHARE = 20, 0.5  # a window with fewer cycles and less power proves nothing
_STEADY = 6.0  # the halves of an ambient record differ in power by less; a ringdown's by more
_ROUNDING = 1e-7  # of the largest power: what is left of a simulated swing is no ambient noise
_CLEAR = 3.0  # times the ambient rms: a weaker mode of a ringdown may be that noise
_UNDAMPED_PCT = 1.0  # a forced oscillation that a ringdown's fit picks up has less damping
_AMBIENT_SAMPLES = 600  # fewer give no covariances to find ambient modes in


@dataclass
class Modal:
    """Filled in as far as the data allows. Signals were divided by `scale` for the fit."""

    names: tuple[str, ...] = ()
    disturbance: float | None = None
    window: tuple[float, float] | None = None
    record: Even | None = None
    #: The fit of the largest event.
    found: Identified | None = None
    rows: list[dict[str, Any]] = field(default_factory=list)
    #: For each sample of the record, the position in `KINDS` of its segment's kind.
    kinds: Any = None
    onsets: list[float] = field(default_factory=list)
    scale: FloatArray | float = 1.0
    machines: bool = False
    unit: str = ""

    def curves(self) -> dict[str, Trajectory | None]:
        """Return the record, the signals in the window and their fit, in the file's units."""
        curves: dict[str, Trajectory | None] = dict.fromkeys(
            ["record", "signals", "reconstruction"]
        )
        if (record := self.record) is not None:
            x = record.x * self.scale
            x[~record.valid] = np.nan
            curves["record"] = Trajectory(record.t, x, self.names)
        if (found := self.found) is not None:
            curves["signals"] = Trajectory(found.t, found.signals * self.scale, self.names)
            curves["reconstruction"] = Trajectory(found.t, found.fitted * self.scale, self.names)
        return curves

    def segments(self) -> list[tuple[str, float, float]]:
        if self.record is None or self.kinds is None:
            return []
        cuts = np.searchsorted(self.record.t, self.onsets)
        firsts = np.union1d(np.flatnonzero(np.diff(self.kinds, prepend=-1)), cuts).astype(np.int64)
        edges = self.record.t[[*firsts, -1]].tolist()
        return [(KINDS[self.kinds[k]], edges[i], edges[i + 1]) for i, k in enumerate(firsts)]


class Search:
    """Fills in `modal` from the chosen channels `x` of the `data`."""

    def __init__(
        self, modal: Modal, data: Trajectory, x: FloatArray, band: tuple[float, float], drifts: bool
    ) -> None:
        assert modal.record is not None
        self._modal, self._record, self._data, self._x = modal, modal.record, data, x
        self._band, self._drifts = band, drifts
        self.notes, self.warnings = list[str](), list[str]()
        self._peak: float | None = None
        self._noise = 0.0
        modal.kinds = np.zeros(len(self._record.t), np.int64)

    def run(self, window: tuple[float, float] | None, may_be_forced: bool) -> None:
        record = self._record if window is None else self._record.between(*window)
        if len(record.t) < LEAST_SAMPLES or not record.valid.any():
            self._keep([self._fit(None, window or (self._data.t[0], self._data.t[-1]))])
            return
        swing, span = swings(record, self._band), float(np.ptp(record.t))
        events = find_events(record, swing, may_be_forced)
        if window and (events or span < LEAST_SECONDS or len(record.t) < _AMBIENT_SAMPLES):
            rings = [self._fit(None, window)]
            if any(event.tone for event in events):
                self.warnings.append(
                    "The oscillation in this window is sustained, and may be forced."
                )
        elif events:
            rings = self._events(events, record, swing)
            self._background(record, swing, events)
        else:
            rings = self._eventless(record, swing)
        self._keep(rings)
        if not self._modal.rows and (hz := self._peak or highest_peak(record, self._band)):
            self.warnings.append(
                f"No mode was identified, but the spectrum has a peak near {hz:.3g} Hz. Try a "
                "--window, or a longer record."
            )

    def _mark(self, kind: str, start: float, end: float) -> None:
        self._modal.kinds[(self._record.t >= start) & (self._record.t <= end)] = KINDS.index(kind)

    def _fit(self, disturbance: float | None, window: tuple[float, float]) -> Ringdown:
        return fitted(self._data.t, self._x, disturbance, window, self._band, self._drifts)

    def _placed(self, part: Even, onset: float | None) -> Ringdown:
        """Fit the window that suits the one event in a part of the record."""
        whole, t = self._record.t, self._data.t
        first, last = (t[k] if part.t[k] == whole[k] else part.t[k] for k in (0, -1))
        rows = (t >= first) & (t <= last)
        switchings = switching_times(t[rows], self._data.x[rows])
        disturbance, start, end = ringdown(part, switchings, self._band, onset)
        return self._fit(
            disturbance,
            (first if start == part.t[0] else start, last if end == part.t[-1] else end),
        )

    def _events(self, events: list[Event], record: Even, swing: FloatArray) -> list[Ringdown]:
        rings, largest = [], sorted(events, key=lambda event: -event.size)
        if len(events) > _MOST_EVENTS:
            self.notes.append(f"Of {len(events)} events, the {_MOST_EVENTS} largest were analysed.")
        for event in events:
            self._mark("ringdown", event.start, event.end)
            self._modal.onsets.append(event.start)
        for event in largest[:_MOST_EVENTS]:
            first = max([event.start - 5, *(e.end for e in events if e.start < event.start)])
            last = min(
                [2 * event.end - event.start, *(e.start for e in events if e.start > event.start)]
            )
            if len(events) == 1 and _is_still(swing[record.t < event.start - 0.5], swing):
                first, last = record.t[[0, -1]]
            if (tone := event.tone) is not None:
                on = tone.during(record.t) & record.valid
                level = record.x - np.linspace(record.x[on][0], record.x[on][-1], len(record.t))
                amplitude = tone.fitted(record.t, level - level[on].mean(axis=0), record.valid)[0]
                self._modal.rows.append(
                    tone.row(amplitude, float(np.sum(swing[on] ** 2) / on.sum()))
                )
                rings_on = event.end > tone.end + 4 / tone.hz
                self._mark("sustained", event.start, tone.end if rings_on else event.end)
                first = tone.end if rings_on else math.inf
            if len((part := record.between(first, last)).t) >= LEAST_SAMPLES and part.valid.any():
                rings.append(self._placed(part, event.start if event.sudden and not tone else None))
        return rings

    def _eventless(self, record: Even, swing: FloatArray) -> list[Ringdown]:
        """A record with no event rings from its start, or is ambient."""
        early, span = record.between(record.t[0], record.t[0] + 5 * LONG), float(np.ptp(record.t))
        ring = self._placed(early if len(early.t) > _AMBIENT_SAMPLES else record, None)
        least = _EXACT if span >= LEAST_SECONDS else _GOOD
        if span < LONG or (ring.quality > least and not _may_fit_by_chance(ring, record, swing)):
            if ring.disturbance is None and ring.quality < _PLAINLY_FREE and _is_steady(swing):
                self._mark("ambient", record.t[0], record.t[-1])
                self.warnings.append(
                    _too_short(span)
                    + " Any damping that is given may be far off." * bool(ring.quality)
                )
            return [ring]
        self._modal.window = float(record.t[0]), float(record.t[-1])
        self._background(record, swing, [])
        return []

    def _background(self, record: Even, swing: FloatArray, events: list[Event]) -> None:
        free, faded = np.ones((2, len(record.t)), bool)
        for event in events:
            free &= (record.t < event.start) | (record.t > event.end)
            faded &= (record.t < event.start) | (record.t > 1.7 * event.end - 0.7 * event.start)
        valid, power = record.valid & faded, np.einsum("ij,ij->i", swing, swing)
        seconds = valid.sum() * record.dt
        self._noise = math.sqrt(np.median(power[valid])) if seconds >= LONG else 0.0
        if seconds < LONG / 2 or (events and np.median(power[valid]) < _ROUNDING * power.max()):
            return
        found = background(replace(record, valid=valid), self._band)
        kinds = self._modal.kinds[np.searchsorted(self._record.t, record.t[0]) :][: len(free)]
        self._peak = highest_peak(replace(record, valid=valid), self._band)
        if found.rows or self._peak:
            kinds[free] = KINDS.index("ambient")
        for row in found.rows:
            if row["kind"] == "forced":
                kinds[free & (record.t >= row["start_s"]) & (record.t <= row["end_s"])] = (
                    KINDS.index("sustained")
                )
            elif (half := row["damping_high_pct"] - row["damping_pct"]) > _ROUGH_DAMPING:
                self.warnings.append(
                    f"The damping at {row['frequency_hz']:.3f} Hz is uncertain by ±{half:.2g} "
                    "points. A longer record would narrow that."
                )
        self._modal.rows += found.rows
        self.warnings += found.warnings
        if not found.searched:
            (self.notes if events else self.warnings).append(_too_short(seconds))

    def _clear_of_the_noise(self, ring: Ringdown) -> list[dict[str, Any]]:
        """A fit takes the ambient swings in its window for weak modes."""
        modes = ring.found.modes if ring.found else []
        return modes[:1] + [
            m for m in modes[1:] if np.linalg.norm(m["shape"]) > _CLEAR * self._noise
        ]

    def _keep(self, rings: list[Ringdown]) -> None:
        """Put the ringdowns' modes first, less any that are a tone."""
        modal, rows = self._modal, []
        tones = [row for row in modal.rows if row["kind"] == "forced"]
        rings = sorted(rings, key=lambda ring: not ring.quality)
        for k, ring in enumerate(rings):
            start, end = ring.window
            if k and ring.quality < LEAST_QUALITY:
                self.notes.append(f"No modes explain the motion from {start:.4g} to {end:.4g} s.")
                continue
            if not k:
                modal.disturbance, modal.window, modal.found = (
                    ring.disturbance,
                    ring.window,
                    ring.found,
                )
            if ring.quality and not modal.kinds.any():
                self._mark("ringdown", start if ring.disturbance is None else ring.disturbance, end)
            where = f"From {start:.4g} s: " * bool(k)
            self.notes += ring.notes
            self.warnings += [where + warning for warning in ring.warnings]
            rows += [
                mode | {"kind": "ringdown", "start_s": start, "end_s": end}
                for mode in self._clear_of_the_noise(ring)
                if abs(mode["damping_pct"]) > _UNDAMPED_PCT
                or not any(
                    is_part_of(tone, mode["frequency_hz"], start - 30, end + 30) for tone in tones
                )
            ]
        modal.rows = rows + sorted(modal.rows, key=lambda row: row["kind"] == "forced")


def _is_still(part: FloatArray, swing: FloatArray) -> bool:
    return bool(np.abs(part).max(initial=0) < 1e-3 * np.abs(swing).max())


def _is_steady(swing: FloatArray) -> bool:
    early, late = (float(np.mean(half**2)) for half in np.array_split(swing, 2))
    return 1 / _STEADY < late / (early + 1e-300) < _STEADY


def _may_fit_by_chance(ring: Ringdown, record: Even, swing: FloatArray) -> bool:
    """Modes explain any few cycles of ambient swings, so those must hold most of the motion."""
    if ring.found is None or not ring.found.modes:
        return False
    start, end = ring.window
    power = np.einsum("ij,ij->i", swing, swing)
    share = power[(record.t >= start) & (record.t <= end)].sum() / (power.sum() + 1e-300)
    cycles = ring.found.modes[0]["frequency_hz"] * (end - start)
    return bool(share < _CHANCE_SHARE and cycles < _CHANCE_CYCLES and _is_steady(swing))


def _too_short(seconds: float) -> str:
    return (
        f"There are {seconds:.0f} s with no event, which is too short for ambient modes: they need "
        f"{LEAST_SECONDS:.0f} s or more, and 10 minutes for a useful interval."
    )
