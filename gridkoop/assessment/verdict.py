"""Whether the machines stayed in step, from their rotor angles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridkoop.assessment.bystanders import grid_angles, held, never_moving, slips_poles
from gridkoop.recordings.channels import RADIANS
from gridkoop.recordings.reading import Recording
from gridkoop.stability.criterion import separating
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import listing
from gridkoop.system.trajectory import Trajectory

STABLE, UNSTABLE, UNDETERMINED = "stable", "unstable", "undetermined"
_LIMIT = 180.0  # degrees: a machine that is further ahead has passed its unstable equilibrium
_COMES_BACK = 0.7  # of the largest separation: machines that have slipped do not return that far
_ONE_GROUP = 150.0  # degrees: no operating point is wider, so a closer fit of turns is no chance
# A record ends too soon if, over its last moments, the separation is at a new high and still rises.
_LAST_SECONDS, _LAST_PART = 0.2, 0.1  # less than a swing, and long enough to smooth the rounding
_RISING, _MOVED = 0.2, 0.1  # degrees a second, and degrees: less is the creep of a settled run
_NEW_HIGH = 0.002  # of the whole motion: crests of a steady swing differ by that much as sampled


@dataclass(frozen=True, eq=False)
class Verdict:
    verdict: str
    reason: str
    max_separation_deg: float | None = None
    lost_at_s: float | None = None
    lost_machines: tuple[str, ...] = ()
    #: The largest separation at each sample, in degrees.
    separation: FloatArray | None = None


def judge(recording: Recording, notes: list[str]) -> Verdict:
    chosen = [
        k
        for k, c in enumerate(recording.channels)
        if c.kind == "rotor angle" and np.isfinite(recording.x[:, k]).any()
    ]
    if not chosen:
        return Verdict(
            UNDETERMINED,
            "No channel is a rotor angle. If some are, say so: --kind 'REGEX=rotor-angle' --unit "
            "'REGEX=deg'.",
        )
    channels, t, raw = [recording.channels[k] for k in chosen], recording.t, recording.x[:, chosen]
    names, assumed = [c.name for c in channels], [c.name for c in channels if not c.stated]
    references = (0.0,) if len(chosen) == 1 or all(c.relative for c in channels) else ()
    units = [c.unit if c.unit in RADIANS else "" for c in channels]
    buses = {c.unit for c in recording.channels if c.kind == "bus angle" and c.unit}
    if len(chosen) == 1 and not units[0] and len(buses) == 1 and buses <= RADIANS.keys():
        units, assumed = [*buses], []
        notes.append(f"The rotor angle was taken in {units[0]}, as the bus angles are.")
    start = raw[np.argmax(np.isfinite(raw).all(axis=1))]
    if assumed and _spread(start, references) > math.pi:
        notes.append(
            "The rotor angles have no stated unit; they start too far apart for radians, so they "
            "are degrees."
        )
        units, assumed = [c.unit if c.stated else "deg" for c in channels], []
    if not all(units):
        return Verdict(
            UNDETERMINED,
            f"The rotor angles could be in degrees or in radians. {_say_which(assumed or names)}",
        )
    if assumed:
        notes.append(
            "The rotor angles have no stated unit; by their names, they were taken as radians."
        )
    angles = np.degrees(raw * [RADIANS[unit] for unit in units])
    if len(chosen) == 1:
        grid = grid_angles(recording, units[0])
        return _of_one(Trajectory(t, angles, names), grid, assumed, notes)
    if (stopped := held(angles)).any():
        which = listing(name for name, own in zip(names, stopped.T, strict=True) if own.any())
        notes.append(
            f"{which} stops dead, as a tripped machine's does, and counts only until then."
        )
        angles = np.where(stopped, np.nan, angles)
    angles = _same_turn(angles, references, notes)
    drift = np.fmin.reduce(np.fmax.reduce(angles) - np.fmin.reduce(angles))
    if not references and drift > 2 * _LIMIT:
        notes.append(
            f"All rotor angles drift by {drift:.0f}° or more. If the grid has an infinite bus, "
            "that is a loss of synchronism: add its angle as a column."
        )
    run = Trajectory(t, angles, names)
    verdict = _of_angles(run, references, assumed)
    return (
        verdict if verdict.verdict == STABLE else _beside_constants(run, verdict, references, notes)
    )


def _of_one(run: Trajectory, grid: FloatArray, assumed: list[str], notes: list[str]) -> Verdict:
    """Judge a lone machine against the `grid`'s angles, or with none against an infinite bus."""
    fixed = _of_angles(replace(run, x=_same_turn(run.x, (0.0,), notes)), (0.0,), assumed)
    apart = run.x - grid
    if not np.isfinite(apart).any():
        notes.append("The one rotor angle was taken to be against an infinite bus.")
        return fixed
    first = apart[np.isfinite(apart).argmax(axis=0), np.arange(grid.shape[1])]
    apart = np.abs(apart - 360 * np.round(first / 360))
    own = _of_angles(replace(run, x=np.fmax.reduce(apart, axis=1)[:, None]), (0.0,), assumed)
    if own.verdict != UNSTABLE and fixed.verdict == UNSTABLE:
        # A bus beside the machine may slip with it.
        if slipping := slips_poles(run.t, run.x[:, 0]):
            return fixed
        if slipping is None and np.abs(np.diff(run.x[-2:, 0]) / np.diff(run.t[-2:])) > _LIMIT:
            reason = "The machine and its buses leave together, and the record ends too soon to "
            return Verdict(UNDETERMINED, reason + "tell that from a drift of the whole grid.")
    notes.append("The one rotor angle was judged against the file's buses.")
    return own


def _beside_constants(
    run: Trajectory, verdict: Verdict, references: tuple[float, ...], notes: list[str]
) -> Verdict:
    """An angle that never moves is an infinite bus, or a machine that tripped at rest."""
    constant = never_moving(run.x, (*run.names,))
    if references or not constant.any() or (~constant).sum() < 2:
        return verdict
    names = [name for name, own in zip(run.names, constant, strict=True) if not own]
    moving = _of_angles(Trajectory(run.t, run.x[:, ~constant], names), (), [])
    slipping = slips_poles(run.t, run.x[:, ~constant].mean(axis=1))
    if slipping or moving.verdict != STABLE or verdict.verdict != UNSTABLE:
        return verdict
    which = listing(name for name in run.names if name not in names)
    if slipping is None:
        return Verdict(
            UNDETERMINED,
            f"The machines stay together and leave {which}, which never moves. If it has tripped, "
            "set it aside with --kind 'REGEX=other'. If it is an infinite bus, name it so.",
        )
    notes.append(f"{which} never moves and pulls on no other, so it was taken as tripped.")
    return moving


def _say_which(names: Sequence[str]) -> str:
    return f"Say which with --unit 'REGEX=deg' or 'REGEX=rad' for {listing(names, 3)}."


def _of_angles(run: Trajectory, references: tuple[float, ...], assumed: list[str]) -> Verdict:
    """Judge rotor angles in degrees, of which those named in `assumed` had no stated unit."""
    t, angles, names = run.t, run.x, run.names
    separation = _spread(angles, references)
    known = np.flatnonzero(np.isfinite(angles).sum(axis=1) + len(references) >= 2)
    if len(known) < 3:
        return Verdict(UNDETERMINED, "The rotor angles have too few samples.")
    largest = float(separation[known].max())
    if largest > _LIMIT:
        at = known[np.argmax(separation[known] > _LIMIT)]
        if at == known[0]:
            return Verdict(
                UNDETERMINED,
                "The rotor angles are over 180° apart from the first sample. Check their unit "
                "and reference, or pick some with --kind.",
                largest,
                separation=separation,
            )
        if assumed and separation[known[-1]] < _COMES_BACK * largest:
            return Verdict(
                UNDETERMINED,
                "In radians the machines slip and come back; in degrees they only swing. "
                + _say_which(assumed),
            )
        before = known[known < at][-1]
        lost = float(np.interp(_LIMIT, separation[[before, at]], t[[before, at]]))
        seen = np.isfinite(angles[at])
        machines = separating(
            [n for n, s in zip(names, seen, strict=True) if s], angles[at, seen], references
        )
        return Verdict(
            UNSTABLE,
            f"The separation passes 180° at {lost:.3f} s.",
            largest,
            lost,
            machines,
            separation,
        )
    if _still_growing(t[known], separation[known]):
        reason = (
            f"The record ends while the separation still grows, at {separation[known[-1]]:.1f}°. "
            "Simulate for longer."
        )
        return Verdict(UNDETERMINED, reason, largest, separation=separation)
    return Verdict(
        STABLE, f"The separation reaches {largest:.1f}° at most.", largest, separation=separation
    )


def _spread(angles: FloatArray, references: tuple[float, ...]) -> FloatArray:
    high = np.fmax.reduce(angles, axis=-1, initial=max(references, default=np.nan))
    return np.asarray(
        high - np.fmin.reduce(angles, axis=-1, initial=min(references, default=np.nan))
    )


def _same_turn(angles: FloatArray, references: tuple[float, ...], notes: list[str]) -> FloatArray:
    """Bring together angles that start on either side of the cut at which a recorder wraps them."""
    start = angles[np.argmax(np.isfinite(angles).all(axis=1))]
    if not _spread(start, references) > _LIMIT or np.isnan(start).any():
        return angles
    middle = 0.0 if references else np.degrees(np.angle(np.exp(1j * np.radians(start)).sum()))
    turns = 360 * np.round((start - middle) / 360)
    if _spread(start - turns, references) > _ONE_GROUP:
        return angles
    notes.append("Rotor angles that start whole turns apart were brought to the same turn.")
    return np.asarray(angles - turns)


def _still_growing(t: FloatArray, separation: FloatArray) -> bool:
    """Tell whether the record ends at its widest separation, and on the way up."""
    moved = np.ptp(separation)
    recent = t >= t[-1] - min(_LAST_SECONDS, _LAST_PART * (t[-1] - t[0]))
    recent[-2:] = True
    rate = np.polyfit(t[recent] - t[-1], separation[recent], 1)[0]
    last, margin, inner = separation[-1], _NEW_HIGH * moved, separation[1:-1]
    widest = last >= separation.max() - margin and last > separation[~recent].max(initial=0)
    crests = inner[(inner >= separation[:-2]) & (inner > separation[2:]) & ~recent[1:-1]]
    return bool(
        widest and rate > _RISING and moved > _MOVED and last > crests.max(initial=0) + margin
    )
