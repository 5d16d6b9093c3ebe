"""`check`: which contingencies break which criterion, with their real clearing times."""

import math
from dataclasses import dataclass, replace
from typing import Any

from gridkoop.assessment.criteria import SYNCHRONISM, Criteria, Findings
from gridkoop.assessment.runs import START, Run
from gridkoop.grid.model import GridModel
from gridkoop.stability.batch import FAILED, ISLANDS, Row, rows_of, status_of
from gridkoop.stability.contingency import Cases, Contingency
from gridkoop.stability.criterion import MAX_HORIZON
from gridkoop.stability.journal import Journal, digest
from gridkoop.stability.lists import contingencies_of
from gridkoop.stability.single_outages import single_outages
from gridkoop.support.errors import GridkoopError, check_level, positive, warn, within_limit
from gridkoop.support.files import PathLike
from gridkoop.support.parallel import Progress
from gridkoop.support.public import public
from gridkoop.support.registry import describe
from gridkoop.system.model import Model
from gridkoop.system.simulate import check_model
from gridkoop.system.uncertainty import Learned, with_learned

VIOLATED, UNDETERMINED, PASSED = "violates", "undetermined", "passes"
WORST_FIRST = [VIOLATED, FAILED, UNDETERMINED, ISLANDS, PASSED]
_RESULTS = ["passed", "status", "violations", "max_separation_deg", "damping_pct", "reason"]
_UNCERTAINTY = ["pass_share", "uncertain"]


@dataclass(frozen=True)
class Checker:
    """What judges each contingency of one study."""

    cases: Cases
    criteria: Criteria
    horizon: float
    level: float

    @property
    def columns(self) -> list[str]:
        return _RESULTS + _UNCERTAINTY * bool(self.cases.model.uncertainty)

    def run(self, contingency: Contingency) -> Run:
        model, fault = self.cases.staged(contingency)
        assert isinstance(model, GridModel)
        return Run(model, fault, contingency, self.criteria.limit_deg, self.horizon)

    def is_row(self, row: Row) -> bool:
        return list(row) == self.columns and row["status"] in WORST_FIRST

    def __call__(self, contingency: Contingency) -> Row:
        row: Row = dict.fromkeys(self.columns) | {"violations": []}
        try:
            run = self.run(contingency)
            found, damping = run.judged(self.criteria)
            if run.before.uncertainty:
                row |= self._sampled(run, contingency, found)
        except Exception as error:  # one contingency must not cost the others
            return row | {"status": status_of(error), "reason": describe(error)}
        lost = [v["value"] for v in found.violations if v["unit"] == "°"]
        remarks = run.after.grid.outage_notes(replace(run.after.switching, stopped=()))
        remarks += run.after.operations(run.stages[0].x[0], run.stages[-1].x[-1])
        return row | {
            "passed": found.passed,
            "status": {True: PASSED, False: VIOLATED, None: UNDETERMINED}[found.passed],
            "violations": found.violations,
            "max_separation_deg": max([math.degrees(run.separation.max()), *lost]),
            "damping_pct": damping,
            "reason": " ".join([*found.open_points, *found.notes, *remarks]),
        }

    def _sampled(self, run: Run, contingency: Contingency, found: Findings) -> Row:
        """Return the share of the parameters' samples that pass, and whether too many disagree."""
        verdicts = list[bool | None]()
        for member in self.cases.before(contingency).members:
            assert isinstance(member, GridModel)
            try:
                other = Run(
                    member.dropping_islands(),
                    run.fault,
                    contingency,
                    self.criteria.limit_deg,
                    self.horizon,
                )
                verdicts.append(other.judged(self.criteria)[0].passed)
            except GridkoopError:
                verdicts.append(None)
        differing = 1 - verdicts.count(found.passed) / len(verdicts)
        share = verdicts.count(True) / len(verdicts)
        return {"pass_share": share, "uncertain": differing > (1 - self.level) / 2 + 1e-9}


@public
def check(
    model: Model,
    contingencies: Any = None,
    criteria: Any = None,
    clear: float | None = None,
    *,
    horizon: float = 5.0,
    learned: Learned | None = None,
    level: float = 0.9,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: PathLike | None = None,
    progress: Progress | None = None,
) -> Any:
    """Simulate each contingency once, with its real clearing time, and judge it.

    Parameters
    ----------
    model : Model
        A grid.
    contingencies : iterable, DataFrame or path, optional
        As in `screen`. By default each line, transformer, generator and shunt is lost in turn,
        after a three-phase fault beside it.
    criteria : path or mapping, optional
        A TOML file as docs/contingencies.md describes it. By default only synchronism is judged.
    clear : float, optional
        The clearing time in s, where the list gives none.
    horizon : float
        When each run ends, in s. The event is at 0.1 s.
    learned : KoopmanModel, optional
        Plants, learned with ``lie-plants``, to put in this model's network.
    level : float
        With a calibrated or learned model, a verdict is uncertain if the interval of this
        probability holds another.
    workers : int, optional
        How many local cores to use; by default all.
    scheduler : str, optional
        The address of a Dask scheduler to use in their place.
    journal : path, optional
        Keeps finished rows, as in `screen`.
    progress : callable, optional
        Called with the rows done and their total.

    Returns
    -------
    DataFrame
        Worst first: ``name``, ``passed``, ``status``, ``violations``, ``max_separation_deg``,
        ``damping_pct``, ``reason``, and the contingency's ``bus``, ``trip``, ``clear_ms`` and
        ``prior``. ``passed`` is None where the run failed or did not settle the question. With
        an uncertainty it has ``pass_share`` and ``uncertain``.

    Examples
    --------
    >>> import gridkoop as gk
    >>> table = gk.check(gk.load_case("wscc9"), [(8, "8-9"), (4, None)], clear=0.2)
    >>> table.passed.tolist(), table.violations[0][0]["criterion"]
    ([False, True], 'synchronism')
    """
    options = horizon, learned, level, workers, scheduler, journal, progress
    return checked(model, contingencies, criteria, clear, *options)[0]


def checked(
    model: Model,
    contingencies: Any,
    criteria: Any,
    clear: float | None,
    horizon: float,
    learned: Learned | None,
    level: float,
    workers: int | None,
    scheduler: str | None,
    journal: PathLike | None,
    progress: Progress | None = None,
) -> tuple[Any, list[Contingency], Checker]:
    """Return the table of `check`, the contingency of each of its rows, and what can run those."""
    import pandas as pd

    check_model(model)
    check_level(level)
    if not isinstance(model := with_learned(model, learned), GridModel):
        raise GridkoopError(f"{model.name} is no grid, so it has no contingencies to check.")
    model.grid.require_network()
    within_limit("Too long a horizon, in s", positive("horizon", horizon), MAX_HORIZON)
    checker = Checker(Cases(model, True), rules := Criteria.of(criteria), horizon, level)
    given = single_outages(model) if contingencies is None else contingencies
    listed, notes = contingencies_of(given, model, clear)
    _check_inputs(model, listed, rules, horizon)
    unstable = list(map(warn, model.instability))
    work = model.state_names, model.topology, model.fingerprint(), horizon, level
    book = None
    if journal is not None:
        book = Journal(journal, digest("check", rules.model_dump(), *work), lambda rows, same: None)
    keyed = {_key(contingency): contingency for contingency in listed}
    rows, resumed = rows_of(checker, keyed, book, checker.is_row, workers, scheduler, progress)
    listed.sort(key=lambda contingency: _rank(rows[_key(contingency)]))
    table = pd.DataFrame([_stated(c, rows[_key(c)]) for c in listed])
    table["passed"] = pd.Series([rows[_key(c)]["passed"] for c in listed], dtype=object)
    table = table.astype({"max_separation_deg": float, "damping_pct": float, "clear_ms": float})
    table.attrs = {
        "criteria": rules.described(),
        "horizon_s": horizon,
        "notes": [*model.notes, *notes],
        "warnings": [*model.warnings, *unstable],
        "resumed": resumed,
    }
    if book:
        book.finish()
    return table, listed, checker


def _check_inputs(
    model: GridModel, listed: list[Contingency], rules: Criteria, horizon: float
) -> None:
    if untimed := [c for c in listed if c.bus and c.clear_ms is None and not c.obstacle]:
        raise GridkoopError(
            f"'{untimed[0].title}' has no clearing time. Give one in s for all (clear=, or "
            "--clear), or a column clear_ms."
        )
    for limit in rules.limit:
        for bus in () if isinstance(limit.buses, str) else limit.buses:
            model.grid.topology.node(bus)
        if limit.level > 10 and abs(limit.level / model.grid.frequency_hz - 1) > 0.12:
            raise GridkoopError(
                f"'{limit.title}' is at {limit.level:g} Hz, and the grid runs at "
                f"{model.grid.frequency_hz:g} Hz."
            )
        if START + limit.from_s >= horizon:
            raise GridkoopError(
                f"'{limit.title}' applies from {limit.from_s:g} s after clearing, which is beyond "
                f"the horizon of {horizon:g} s. Lengthen that."
            )


def _key(contingency: Contingency) -> str:
    return f"{contingency.key}|{contingency.clear_ms}|{contingency.backup_ms}"


def _stated(c: Contingency, row: Row) -> Row:
    stated = {"bus": c.bus, "trip": c.outages, "clear_ms": c.fault_ms, "prior": "; ".join(c.prior)}
    return {"name": c.title} | row | stated


def _rank(row: Row) -> tuple[float, ...]:
    """A loss of synchronism is worst, the earlier the worse. Then come the most criteria broken."""
    violations = row["violations"]
    lost = min(
        (v["at_s"] for v in violations if v["criterion"] == SYNCHRONISM and "at_s" in v),
        default=math.inf,
    )
    beyond = max((abs(v["value"] - v["limit"]) for v in violations), default=0.0)
    broken = len({violation["criterion"] for violation in violations})
    return (
        WORST_FIRST.index(row["status"]),
        lost,
        -broken,
        -beyond,
        -(row["max_separation_deg"] or 0),
    )
