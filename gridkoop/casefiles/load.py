"""`load_case`: a registered name, or the path of a case file or of a network."""

import copy
import os
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from gridkoop.casefiles.lone import stand_in_net
from gridkoop.casefiles.networks import Edits, dynamics_beside, require_dynamics, solved_network
from gridkoop.casefiles.schema import FORMAT, MAX_BYTES, Calibrated, CaseFile, Study, read_case_file
from gridkoop.devices.correction import Correction, is_learned
from gridkoop.devices.fleet import MachineChoice
from gridkoop.devices.unknowns import POSTERIOR_SAMPLES
from gridkoop.grid.build import GridOptions, grid_model, with_options
from gridkoop.grid.model import GridModel
from gridkoop.lifting.parser import parse
from gridkoop.network.cache import solved
from gridkoop.network.loads import LoadChoice
from gridkoop.support.errors import GridkoopError, listing, warn
from gridkoop.support.files import PathLike, existing_file, relative_path, write_atomically
from gridkoop.support.options import split_options
from gridkoop.support.public import public
from gridkoop.support.registry import registry
from gridkoop.system.events import Fault, Scenario
from gridkoop.system.model import Model
from gridkoop.system.states import by_state

_MOST_BASES = 8


@public
def load_case(
    case: PathLike,
    *,
    machine: MachineChoice = None,
    typical: bool = False,
    dynamics: PathLike | None = None,
    loads: LoadChoice = None,
    skip_unknown: bool = False,
    drop_islands: bool = False,
    mva: float | None = None,
    kv: float | None = None,
    hz: float | None = None,
    **options: Any,
) -> Model:
    """Return the model of a registered case, a case file, or a network file.

    Parameters
    ----------
    case : str or path
        A name from ``gridkoop list``, or the path of a case file or of a file that `read_network`
        reads. The dyr file of the same stem is found by itself.
    machine : str or mapping, optional
        A machine model for all machines, such as ``"two-axis:exciter"``, or one for each of some
        machines by name.
    typical : bool
        Let typical values stand in for missing machine data.
    dynamics : str or path, optional
        A PSS/E dyr file. Its records replace the machine table's rows at their generators.
    loads : str, sequence or mapping, optional
        "impedance" (the default), "current" or "power"; or their shares, as ``(0.4, 0.3, 0.3)`` or
        ``{"current": 0.6, "power": 0.4}``; or one of those for each of "p" and "q".
    skip_unknown : bool
        Go on without the dyr file's models that no plugin provides. Every result then says so.
    drop_islands : bool
        Let a trip that cuts off a part of the grid drop that part, in place of being refused.
    mva, kv, hz : float, optional
        For a dyr file as the case, which has no network: its machines' rating (100 by default),
        their base voltage, and the frequency (60).
    **options
        The keyword arguments of a registered case's own factory. The bundled cases take none.

    Returns
    -------
    Model
        At its equilibrium.

    Examples
    --------
    >>> import gridkoop as gk
    >>> gk.load_case("wscc9").state_names[:3]
    ['delta_1', 'delta_2', 'delta_3']
    """
    chosen = GridOptions(machine, typical, dynamics, loads, skip_unknown, drop_islands, mva, kv, hz)
    model = _load(case, Path(), chosen, options, ())
    for warning in model.warnings:
        warn(warning)
    return model


def is_registered(case: PathLike) -> bool:
    return isinstance(case, str) and split_options(case)[0] in registry().entries["cases"]


def _load(
    case: PathLike,
    folder: Path,
    chosen: GridOptions,
    options: dict[str, Any],
    trail: tuple[Path, ...],
) -> Model:
    if not isinstance(case, str | os.PathLike):
        raise GridkoopError(f"A case is a name or a path, not {type(case).__name__}.")
    path = folder / case
    if path.suffix.lower() not in (".dyr", ".toml") and (chosen.mva or chosen.kv or chosen.hz):
        raise GridkoopError("mva, kv and hz go with a dyr file that has no network.")
    if is_registered(case) or not (path.suffix or len(Path(case).parts) > 1 or path.is_file()):
        entry, stated = registry().find("cases", str(case))
        model: Model = copy.copy(entry.make(Model, **(stated | options)))
        model.name = entry.name
        return with_options(model, chosen)
    if options:
        raise GridkoopError(f"A case file takes no options, and was given {', '.join(options)}.")
    if len(trail) > _MOST_BASES or path.resolve() in trail:
        raise GridkoopError("Its base leads back to itself, or through too many files.")
    existing_file(path, 10**10)
    if path.suffix.lower() == ".dyr":
        stated = {"mva": chosen.mva, "kv": chosen.kv, "hz": chosen.hz}
        flow = solved(lambda: stand_in_net(path, **stated), [path], stated)
        return grid_model(flow, None, "index", replace(chosen, dynamics=path))
    if _is_network(path):
        named = replace(chosen, dynamics=chosen.dynamics or dynamics_beside(path))
        flow = solved_network(path.name, path.parent, Edits())
        require_dynamics(path, flow, named.dynamics or named.typical)
        model = grid_model(flow, None, "index", named)
        model.name = Path(path.name.removesuffix(".gz")).stem
        return model
    try:
        return _from_file(path, chosen, trail)
    except GridkoopError as error:
        raise type(error)(f"{path.name}: {error}") from error


def _is_network(path: Path) -> bool:
    """Tell a network's file from a case file, which may have any ending but is TOML."""
    if path.suffix.lower() in (".toml", ".json"):
        return path.suffix.lower() == ".json"
    with path.open("rb") as stream:
        opening = stream.read(MAX_BYTES).replace(b"\0", b"")
    return not re.search(rb"(?m)^\W*(network|base)\W*=|^\W*equations\b", opening)


def _from_file(path: Path, chosen: GridOptions, trail: tuple[Path, ...]) -> Model:
    case = read_case_file(path)
    dynamics = None if case.dynamics is None else path.parent / case.dynamics
    own = GridOptions(
        case.machine,
        case.typical,
        dynamics,
        case.loads,
        case.skip_unknown,
        case.drop_islands,
        case.mva,
        case.kv,
        case.hz,
    )
    # The file's parameters are of its own machines, so another choice of those comes after them.
    first = replace(chosen, machine=None).over(own)
    if case.equations is not None:
        model = with_options(_from_equations(case, case.equations), first)
    else:
        if case.base is not None:
            model = _load(case.base, path.parent, first, {}, (*trail, path.resolve()))
        else:
            model = _from_network(case, path.parent, first)
        if case.corrections:
            model = _corrected(model, case)
        model = model.tuned(case.parameters) if case.parameters else model
    if case.calibration is not None:
        model = _calibrated(model, case.calibration)
    model.name = case.name or path.stem
    if case.study is not None:
        model.scenario = _scenario(case.study, model)
    return with_options(model, GridOptions(chosen.machine, first.typical))


def _corrected(model: Model, case: CaseFile) -> Model:
    if not isinstance(model, GridModel):
        raise GridkoopError("corrections go with a grid.")
    stated = case.corrections.items()
    model = model.with_corrections(
        {name: Correction.read(own.model_dump()) for name, own in stated}
    )
    owners = model.owners()
    learned = (key for key in owners if is_learned(key) and owners[key] in case.corrections)
    if missing := [key for key in learned if key not in case.parameters]:
        raise GridkoopError(f"Its parameters lack {listing(missing, 3)}, of a correction.")
    return model


def _calibrated(model: Model, stored: Calibrated) -> Model:
    if not isinstance(model, GridModel):
        raise GridkoopError("calibration goes with a grid.")
    samples = {key: np.array(values) for key, values in stored.draws.items()}
    if any(len(values) != POSTERIOR_SAMPLES for values in samples.values()):
        raise GridkoopError(
            f"calibration: each parameter has {POSTERIOR_SAMPLES} samples under draws."
        )
    return model.stating(stored.notes, (*model.warnings, *stored.warnings)).with_uncertainty(
        samples, stored.prior
    )


def _from_equations(case: CaseFile, equations: dict[str, str | float]) -> Model:
    import sympy

    names = [*equations, *case.parameters, *case.inputs]
    for name in names:
        if not re.fullmatch(r"[^\W\d]\w*", name):
            raise GridkoopError(f"'{name}' cannot be a name; use letters, digits and _.")

    def parsed(owner: str, text: str | float) -> sympy.Expr:
        try:
            return parse(str(text), names)
        except GridkoopError as error:
            raise GridkoopError(f"in the equation of {owner}: {error}") from None

    return Model.from_equations(
        {sympy.Symbol(name): parsed(name, text) for name, text in equations.items()},
        case.equilibrium,
        outputs={name: parsed(name, text) for name, text in case.outputs.items()},
        **case.model_dump(include={"parameters", "angles", "faults", "limit", "spread", "inputs"}),
    )


def _from_network(case: CaseFile, folder: Path, chosen: GridOptions) -> Model:
    edits = Edits(case.bus_ids, case.voltages, case.frequency_hz)
    flow = solved_network(str(case.network), folder, edits)
    machines = folder / case.machines if isinstance(case.machines, str) else case.machines
    if (
        chosen.dynamics is None
        and machines is None
        and Path(str(case.network)).suffix.lower() not in ("", ".json")
    ):
        chosen = replace(chosen, dynamics=dynamics_beside(folder / str(case.network)))
        require_dynamics(folder / str(case.network), flow, chosen.dynamics or chosen.typical)
    return grid_model(flow, machines, case.bus_ids, chosen, stored=True)


def _scenario(study: Study, model: Model) -> Scenario:
    fault = None if study.fault is None else Fault(study.fault, 0.1, study.clear, study.trip)
    deviation = None if study.deviation is None else by_state(study.deviation, model.state_names)
    return Scenario(fault, deviation, study.duration, study.train_duration, study.dt)


def write_derived_case(
    path: PathLike, base: str, chosen: GridOptions, case: Model, fitted: Model
) -> None:
    """Write a case file that is `base` with the parameters and the uncertainty of `fitted`."""
    import tomli_w

    folder = Path(path).resolve().parent
    corrections = fitted.corrections if isinstance(fitted, GridModel) else {}
    content: dict[str, Any] = {"format": FORMAT if corrections else 1}
    content["base"] = base if is_registered(base) else relative_path(base, folder)
    content |= {key: value for key, value in vars(chosen).items() if value}
    if chosen.dynamics:
        content["dynamics"] = relative_path(chosen.dynamics, folder)
    content["parameters"] = fitted.tunable()
    if (
        (uncertainty := fitted.uncertainty) is not None
        and uncertainty.prior is not None
        and uncertainty is not case.uncertainty
    ):
        content["parameters"] = {
            k: v for k, v in fitted.parameters().items() if k in uncertainty.fitted
        }
        content["calibration"] = {
            "prior": uncertainty.prior,
            "notes": fitted.notes[len(case.notes) :],
            "warnings": [text for text in fitted.warnings if text not in case.warnings],
            "draws": {
                key: [
                    float(f"{value:.{8 if is_learned(key) else 6}g}")
                    for value in uncertainty.values[key]
                ]
                for key in content["parameters"]
            },
        }
    if corrections:
        learned = {key: value for key, value in fitted.parameters().items() if is_learned(key)}
        content["parameters"] |= learned
        content["corrections"] = {name: asdict(own) for name, own in corrections.items()}
    write_atomically(path, tomli_w.dumps(content))
