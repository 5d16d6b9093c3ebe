"""A planner's criteria, and how a run breaks them."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, named
from gridkoop.support.files import read_text

MAX_BYTES = 1_000_000
#: Of the places that break one criterion, this many are listed, the worst first.
MOST_LISTED = 10
SYNCHRONISM, DAMPING = "synchronism", "damping"
LEAST_ENERGY_PCT = 5.0  # a weaker mode of a short, nonlinear swing is too uncertain to judge
Seconds = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Violation = dict[str, Any]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


class Limit(_Strict):
    """A quantity may stay `below` or `above` a level for `longest_s`."""

    name: str = ""
    quantity: Literal["voltage", "frequency"]
    below: Positive | None = None
    above: Positive | None = None
    longest_s: Seconds = 0.0
    cumulative: bool = False
    from_s: Seconds = 0.0
    relative: bool = False
    buses: Literal["all", "load", "generator"] | Annotated[list[int | str], Field(min_length=1)] = (
        "all"
    )

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if (self.below is None) == (self.above is None):
            raise ValueError("give one of below and above")
        in_hz = self.quantity == "frequency" and not self.relative
        if in_hz != (self.level > 10):
            unit = (
                "Hz" if in_hz else "parts of the value before the event" if self.relative else "pu"
            )
            raise ValueError(f"its level is {self.level:g}, and must be in {unit}")
        return self

    @property
    def level(self) -> float:
        return self.below or self.above or 0.0

    @property
    def bound(self) -> str:
        unit = (
            "of its initial value"
            if self.relative
            else "pu"
            if self.quantity == "voltage"
            else "Hz"
        )
        return f"{self.quantity} {'below' if self.below else 'above'} {self.level:g} {unit}"

    @property
    def title(self) -> str:
        return self.name or self.bound

    def __str__(self) -> str:
        buses = (
            f"{self.buses} buses" if isinstance(self.buses, str) else named("bus", self.buses, 6)
        )
        time = (
            f"for at most {self.longest_s:g} s{' in all' * self.cumulative}"
            if self.longest_s
            else "never"
        )
        start = f"{self.from_s:g} s after clearing" if self.from_s else "clearing"
        return (
            f"{f'{self.name}: ' * bool(self.name)}{self.bound} {time}, at {buses}, from {start} on"
        )


class Criteria(_Strict):
    limit_deg: Positive = 180.0
    min_damping_pct: Annotated[float, Field(ge=0, lt=100)] | None = None
    limit: list[Limit] = []

    @staticmethod
    def of(given: Any) -> "Criteria":
        """Read a TOML file or a mapping. With neither, only synchronism is judged."""
        if given is None or isinstance(given, Criteria):
            return given or Criteria()
        if not isinstance(given, str | os.PathLike | Mapping):
            raise GridkoopError(f"Criteria are a file or a mapping, not {type(given).__name__}.")
        source = "The criteria" if isinstance(given, Mapping) else Path(given).name
        try:
            stated = (
                given if isinstance(given, Mapping) else tomllib.loads(read_text(given, MAX_BYTES))
            )
            return Criteria.model_validate(dict(stated))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise GridkoopError(f"{source} is not valid TOML: {error}.") from None
        except ValidationError as error:
            raise GridkoopError(f"{source}: {_explained(error)}.") from None

    def described(self) -> list[str]:
        damping = [f"modes have at least {self.min_damping_pct or 0:g} % damping"]
        texts = [f"rotor angles stay within {self.limit_deg:g}° of one another"]
        return [*texts, *damping * (self.min_damping_pct is not None), *map(str, self.limit)]


def _explained(error: ValidationError) -> str:
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = list(first["loc"])
    where = f"limit {int(path[1]) + 1}: " if len(path) > 1 and isinstance(path[1], int) else ""
    key = str(path[2 * bool(where)]) if len(path) > 2 * bool(where) else ""
    if first["type"] == "extra_forbidden":
        known = (Limit if where else Criteria).model_fields
        return f"{where}there is no key {key[:40]}. The keys are {listing(known)}"
    if key == "buses":
        return f'{where}buses is "all", "load", "generator" or a list'
    return where + f"{key}: " * bool(key) + first["msg"].removeprefix("Value error, ")


@dataclass
class Findings:
    """The `violations` of a run, and the reasons why it does not settle some criteria."""

    violations: list[Violation] = field(default_factory=list)
    open_points: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool | None:
        return False if self.violations else None if self.open_points else True

    def add(
        self, criterion: str, where: str, value: float, limit: float, unit: str, **more: Any
    ) -> None:
        entry = {"criterion": criterion, "where": where, "name": ""}
        self.violations.append(entry | {"value": float(value), "limit": limit, "unit": unit} | more)

    def judge_damping(self, modes: Sequence[Mapping[str, Any]], least: float) -> float | None:
        """Judge modes, each with its shape by name, and return the lowest damping."""
        strong = [mode for mode in modes if mode["energy_pct"] >= LEAST_ENERGY_PCT]
        for mode in sorted(strong, key=lambda own: own["damping_pct"]):
            if (damping := mode["damping_pct"]) < least:
                where = max(mode["shape"].items(), key=lambda item: abs(item[1]))[0]
                self.add(DAMPING, where, damping, least, "%", frequency_hz=mode["frequency_hz"])
        return min((mode["damping_pct"] for mode in strong), default=None)

    def judge_limit(
        self, limit: Limit, t: FloatArray, x: FloatArray, initial: FloatArray, names: Sequence[str]
    ) -> None:
        """Judge signals `x` (samples, names) at the times `t`, which count from the clearing."""
        if t[-1] <= limit.from_s:
            self.open_points.append(f"The run ends before '{limit.title}' applies.")
            return
        sign = -1 if limit.below else 1
        levels = limit.level * (initial if limit.relative else np.ones(len(names)))
        t, beyond = _from(limit.from_s, t, sign * (x - levels))
        near = np.flatnonzero(beyond.max(axis=0) > 0)
        if not near.size:
            return
        beyond, seconds = beyond[:, near], time_beyond(t, beyond[:, near], limit.cumulative)
        worst = beyond.max(axis=0)
        broken = [
            k for k in np.lexsort((-worst, -seconds.round(6))) if seconds[k] > limit.longest_s
        ]
        for k in broken[:MOST_LISTED]:
            level, first = float(levels[near[k]]), float(t[np.argmax(beyond[:, k] > 0)])
            more: dict[str, Any] = {
                "level": level,
                "extreme": level + sign * float(worst[k]),
                "from_s": first,
            }
            more |= {"quantity": limit.quantity, "places": len(broken)}
            self.add(limit.title, names[near[k]], seconds[k], limit.longest_s, "s", **more)
        if not broken and (still := [names[k] for k in near[beyond[-1] > 0]]):
            self.open_points.append(
                f"The run ends with the {limit.bound} at {listing(still, 3)}, too soon to judge "
                f"'{limit.title}'."
            )


def _from(start: float, t: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return signals from a time on, with a first sample at that time."""
    if not (k := int(np.searchsorted(t, start, "right"))):
        return t, x
    first = x[k - 1] + (x[k] - x[k - 1]) * (start - t[k - 1]) / (t[k] - t[k - 1])
    return np.append(start, t[k:]), np.vstack([first, x[k:]])


def time_beyond(t: FloatArray, x: FloatArray, cumulative: bool) -> FloatArray:
    """Return for each column the longest, or the whole, time for which it is positive.

    Samples are joined by straight lines.
    """
    positive, size = x.clip(0), np.abs(x)
    shares = (positive[:-1] + positive[1:]) / (size[:-1] + size[1:]).clip(1e-300)
    total = np.cumsum(shares * np.diff(t)[:, None], axis=0)
    if cumulative:
        return np.asarray(total[-1])
    ended = np.maximum.accumulate(np.where(x[1:] > 0, 0, total), axis=0)
    return np.asarray((total - np.vstack([0 * total[0], ended[:-1]])).max(axis=0))
