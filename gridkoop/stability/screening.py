"""Clearing times of many contingencies, ranked."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from gridkoop.devices.table import Row, read_rows
from gridkoop.network.topology import branch_text, label
from gridkoop.stability.criterion import Criterion
from gridkoop.stability.intervals import with_interval
from gridkoop.stability.journal import Journal, Rows, digest
from gridkoop.stability.trial import ALWAYS_STABLE, FOUND, NEVER_STABLE, Trial
from gridkoop.support.errors import (
    GridkoopError,
    GridkoopWarning,
    IslandingError,
    check_level,
    listing,
    warn,
    within_limit,
)
from gridkoop.support.files import PathLike
from gridkoop.support.parallel import Progress, each
from gridkoop.support.public import public
from gridkoop.support.registry import describe
from gridkoop.system.events import BOLTED, Fault
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.uncertainty import Learned, with_learned

MAX_CONTINGENCIES = 200_000
ISLANDS, FAILED = "islands the grid", "failed"
COLUMNS = ["bus", "trip", "clearing_time_ms", "status", "machines", "reason"]
_READ = ("bus", "trip", "impedance")
_INTERVAL = ["low_ms", "high_ms"]
_WORST_FIRST = [NEVER_STABLE, FOUND, ALWAYS_STABLE, ISLANDS, FAILED]


@public
def screen(
    model: Model,
    contingencies: Any = None,
    *,
    learned: Learned | None = None,
    level: float = 0.9,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
    limit_deg: float | None = None,
    horizon: float = 5.0,
    start: float = 0.1,
    longest: float = 1.0,
    scan_ms: int = 10,
) -> Any:
    """Return the clearing times of many contingencies, worst first.

    Parameters
    ----------
    model : Model
        The system.
    contingencies : iterable, DataFrame or path, optional
        Faults, (bus, trip) pairs, or a table with those columns and optionally ``impedance``.
        By default each line is faulted at each end, and tripped.
    learned : KoopmanModel, optional
        As in `clearing_time`. A model of the whole system holds for one topology, and by default
        the faults that end on it are tried.
    level : float
        The probability with which the intervals of a learned or calibrated model hold the truth.
    workers : int, optional
        How many local cores to use; by default all.
    scheduler : str, optional
        The address of a Dask scheduler to use in their place.
    journal : path, optional
        Keeps finished rows, which are not computed again. In a folder, its file is removed at the
        end.
    progress : callable, optional
        Called with the rows done and their total.
    limit_deg : float, optional
        The separation of rotor angles that counts as unstable, in degrees; 180 by default.
    horizon : float
        The time in s until which a run must stay stable.
    start : float
        When the fault starts, in s.
    longest : float
        The longest fault to try, in s.
    scan_ms : int
        The step in ms of the search for the first loss; 1 tries every duration.

    Returns
    -------
    DataFrame
        ``bus``, ``trip``, ``clearing_time_ms``, ``status``, ``machines`` and ``reason``. Its
        ``attrs`` hold the criterion, notes and warnings. Intervals are in ``low_ms`` and
        ``high_ms``.

    Examples
    --------
    >>> import gridkoop as gk
    >>> gk.screen(gk.load_case("wscc9"), [(8, "8-9"), (4, None)]).clearing_time_ms.tolist()
    [179, 347]
    """
    import pandas as pd

    check_model(model)
    check_level(level)
    whole: Any = None if getattr(learned, "by_plant", True) else learned
    model = model if whole else with_learned(model, learned)
    columns = COLUMNS + _INTERVAL * bool(whole or model.members)
    settings = Criterion.of(model, limit_deg, horizon, start, longest, scan_ms)
    notes: tuple[str, ...] = ()
    if contingencies is None:
        faults = _ending_on(model, whole.space.topology) if whole else model.contingencies()
    else:
        faults, notes = _listed(contingencies)
    if not faults:
        raise GridkoopError(f"There is no contingency to screen in {model.name}.")
    within_limit("Too many contingencies", len(faults), MAX_CONTINGENCIES)
    unstable = list(map(warn, model.instability))
    keys = [f"{label(f.bus)}|{branch_text(f.trip)}|{complex(f.impedance)}" for f in faults]
    keyed = dict(zip(keys, faults, strict=True))
    book = None
    if journal is not None:
        criterion = (
            settings.limit,
            settings.horizon,
            settings.start,
            settings.longest,
            settings.scan_ms,
        )
        work = digest(
            model.state_names,
            model.topology,
            criterion,
            model.fingerprint(),
            *[level] * bool(model.uncertainty),
            *([level, whole.dictionary.name, whole.dynamics.matrix] if whole else ()),
        )
        verified = partial(_verified, model, settings, columns)
        book = Journal(journal, work, (lambda rows, same: None) if whole else verified)
    rows = {
        key: row
        for key, row in (book.rows if book else {}).items()
        if key in keyed and _is_row(row, columns)
    }
    resumed = len(rows)
    todo = [(key, fault) for key, fault in keyed.items() if key not in rows]
    for (key, _), row in each(
        "contingencies", partial(_row, model, settings, level, whole), todo, workers, scheduler
    ):
        rows[key] = row
        if book:
            book.add(key, row)
        if progress:
            progress(len(rows), len(keyed))
    ranked = sorted(
        (rows[key] for key in keys),
        key=lambda r: (_WORST_FIRST.index(r["status"]), r["clearing_time_ms"] or 0),
    )
    table = pd.DataFrame(ranked, columns=columns).astype(
        {name: "Int64" for name in columns if name.endswith("_ms")}
    )
    if failed := (table.status == FAILED).sum():
        notes += (f"{failed} of {len(table)} contingencies failed, and have no result.",)
    table.attrs = {
        "criterion": str(settings),
        "notes": [*model.notes, *notes],
        "warnings": [*model.warnings, *unstable],
        "resumed": resumed,
    }
    if book:
        book.finish()
    return table


def _row(
    model: Model, criterion: Criterion, level: float, whole: Any, item: tuple[str, Fault]
) -> dict[str, Any]:
    fault, reason, milliseconds, machines = item[1], "", None, ""
    ends: list[int | None] = [None, None]
    try:
        if whole is None:
            result = with_interval(model, fault, criterion, level)
        else:
            from gridkoop.stability.learned import learned_clearing_time

            with warnings.catch_warnings(action="ignore", category=GridkoopWarning):
                result = learned_clearing_time(model, fault, criterion, whole, level)
    except Exception as error:  # one contingency must not cost the others
        status, reason = ISLANDS if isinstance(error, IslandingError) else FAILED, describe(error)
    else:
        status, machines = result.status, ", ".join(result.machines)
        milliseconds = None if result.seconds is None else round(1000 * result.seconds)
        ends = [round(1000 * end) for end in result.interval] if result.interval else ends
        reason = " ".join(result.warnings[len(model.warnings) :])
    values = (label(fault.bus), branch_text(fault.trip), milliseconds, status, machines, reason)
    return dict(
        zip(COLUMNS + _INTERVAL * bool(whole or model.uncertainty), (*values, *ends), strict=False)
    )


def _ending_on(model: Model, topology: str) -> list[Fault]:
    every = model.contingencies()
    if topology == model.topology:
        return [Fault(bus) for bus in dict.fromkeys(fault.bus for fault in every)]
    found = []
    for fault in every:
        with suppress(IslandingError):
            found += [fault] * bool(fault.trip and model.without(fault.trip).topology == topology)
    return found


def _listed(contingencies: Any) -> tuple[list[Fault], tuple[str, ...]]:
    if isinstance(contingencies, str | Path) or hasattr(contingencies, "columns"):
        # A screening's own results may serve as a list.
        table = read_rows(contingencies, "contingency table", _READ, COLUMNS + _INTERVAL)
        faults = []
        for row in table.rows:
            if (bus := row.text("bus")) is None:
                raise GridkoopError(f"{row.place}: the bus is empty.")
            if len(row.cells) > 1 and not (row.has("trip") or row.has("impedance")):
                raise GridkoopError(
                    f"{row.place}: there is no column trip (it has {listing(row.columns)}). "
                    "Name each branch there, as 16-17, or leave it empty."
                )
            faults.append(Fault(bus, trip=row.text("trip"), impedance=_impedance(row)))
        return faults, table.notes
    if not isinstance(contingencies, Iterable):
        raise GridkoopError(
            "Contingencies are a list of Fault or of (bus, trip), a table, or a file."
        )
    return [_as_fault(item) for item in contingencies], ()


def _impedance(row: Row) -> complex:
    if (text := row.text("impedance")) is None:
        return BOLTED
    factor = row.unit_factor("impedance")
    try:
        return factor * complex(
            re.sub(r"j([\d.]+(?:e-?\d+)?)", r"\1j", text.replace(" ", "").lower())
        )
    except ValueError:
        raise GridkoopError(
            f"{row.place}: the impedance is '{text}'. Write it in pu on 100 MVA, as 0.005j."
        ) from None


def _as_fault(item: Any) -> Fault:
    if isinstance(item, tuple | list) and len(item) == 2:
        return Fault(item[0], trip=item[1])
    return item if isinstance(item, Fault) else Fault(item)


def _is_row(row: dict[str, Any], columns: list[str]) -> bool:
    timed = isinstance(row.get("clearing_time_ms"), int)
    return (
        list(row) == columns and row["status"] in _WORST_FIRST and timed == (row["status"] == FOUND)
    )


def _verified(
    model: Model, criterion: Criterion, columns: list[str], rows: Rows, same_work: bool
) -> Rows | None:
    """Return the rows that still hold. Each takes two runs.

    Rows that are not known to be of the `same_work` are of other work if over a tenth fail.
    """
    kept, wrong = {}, 0
    for key, row in rows.items():
        if _is_row(row, columns) and _holds(model, criterion, key, row):
            kept[key] = row
        elif (wrong := wrong + 1) > len(rows) / 10 and not same_work:
            return None
    return kept if same_work or not model.uncertainty else {}  # those runs cannot check an interval


def _holds(model: Model, criterion: Criterion, key: str, row: dict[str, Any]) -> bool:
    try:
        impedance = complex(key.rpartition("|")[2])
        trial = Trial(
            model, Fault(row["bus"], trip=row["trip"] or None, impedance=impedance), criterion
        )
    except (GridkoopError, ValueError) as error:
        return bool(row["status"] == (ISLANDS if isinstance(error, IslandingError) else FAILED))
    if row["status"] == ALWAYS_STABLE:
        return trial.stable(trial.longest)
    if row["status"] not in (FOUND, NEVER_STABLE):
        return False
    loss = row["clearing_time_ms"] + 1 if row["status"] == FOUND else 0
    if not 0 <= loss <= trial.longest or (loss and not trial.stable(loss - 1)):
        return False
    return not trial.stable(loss) and not trial.outcome(loss).failed
