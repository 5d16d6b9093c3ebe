"""`load_case`: a registered name, or the path of a case file."""

import copy
import os
import re
from pathlib import Path
from typing import Any

from gridkoop.casefiles.nets import load_net
from gridkoop.casefiles.parser import parse
from gridkoop.casefiles.schema import FORMAT, CaseFile, Study, read_case_file
from gridkoop.devices.plant import MachineChoice
from gridkoop.errors import GridkoopError
from gridkoop.files import PathLike, existing_file, relative_path, write_atomically
from gridkoop.grid.build import from_pandapower, with_machines
from gridkoop.network.topology import label
from gridkoop.options import split_options
from gridkoop.public import public
from gridkoop.registry import registry
from gridkoop.system.events import Fault, Scenario
from gridkoop.system.model import Model
from gridkoop.system.states import by_state

_MOST_BASES = 8


@public
def load_case(
    case: PathLike, *, machine: MachineChoice = None, typical: bool = False, **options: Any
) -> Model:
    """Return the model of a registered case, or of a case file.

    Parameters
    ----------
    case : str or path
        A name from ``gridkoop list``, or the path of a case file.
    machine : str or mapping, optional
        A machine model for all machines, such as ``"two-axis:exciter"``, or one for each of some
        machines by name.
    typical : bool
        Let typical values stand in for missing machine data.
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
    return _load(case, Path(), machine, typical, options, ())


def is_registered(case: PathLike) -> bool:
    return isinstance(case, str) and split_options(case)[0] in registry().entries["cases"]


def _load(
    case: PathLike,
    folder: Path,
    machine: MachineChoice,
    typical: bool,
    options: dict[str, Any],
    trail: tuple[Path, ...],
) -> Model:
    if not isinstance(case, str | os.PathLike):
        raise GridkoopError(f"A case is a name or a path, not {type(case).__name__}.")
    path = folder / case
    if is_registered(case) or not (path.suffix or len(Path(case).parts) > 1 or path.is_file()):
        entry, stated = registry().find("cases", str(case))
        model: Model = copy.copy(entry.make(Model, **(stated | options)))
        model.name = entry.name
        return with_machines(model, machine, typical)
    if options:
        raise GridkoopError(f"A case file takes no options, and was given {', '.join(options)}.")
    if len(trail) > _MOST_BASES or path.resolve() in trail:
        raise GridkoopError("Its base leads back to itself, or through too many files.")
    existing_file(path, 10**10)
    try:
        return _from_file(path, machine, typical, trail)
    except GridkoopError as error:
        raise type(error)(f"{path.name}: {error}") from error


def _from_file(path: Path, machine: MachineChoice, typical: bool, trail: tuple[Path, ...]) -> Model:
    case = read_case_file(path)
    typical = typical or case.typical
    if case.equations is not None:
        model = _from_equations(case, case.equations)
    else:
        if case.base is not None:
            model = _load(
                case.base, path.parent, case.machine, typical, {}, (*trail, path.resolve())
            )
        else:
            model = _from_network(case, path.parent, typical)
        model = model.tuned(case.parameters) if case.parameters else model
    model.name = case.name or path.stem
    if case.study is not None:
        model.scenario = _scenario(case.study, model)
    return with_machines(model, machine, typical)


def _from_equations(case: CaseFile, equations: dict[str, str | float]) -> Model:
    import sympy

    names = [*equations, *case.parameters]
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
        **case.model_dump(include={"parameters", "angles", "faults", "limit", "spread"}),
    )


def _from_network(case: CaseFile, folder: Path, typical: bool) -> Model:
    net = load_net(str(case.network), folder)
    ids = (net.bus.name if case.bus_ids == "name" else net.bus.index.to_series()).map(label)
    for bus, magnitude in case.voltages.items():
        tables = [(table, table.bus.map(ids) == bus) for table in (net.gen, net.ext_grid)]
        if not any(here.any() for _, here in tables):
            raise GridkoopError(f"voltages: there is no generator at bus {bus}.")
        for table, here in tables:
            table.loc[here, "vm_pu"] = magnitude
    if case.frequency_hz is not None:
        # The lines keep their susceptance, so that the power flow stays as it was.
        net.line["c_nf_per_km"] *= net.f_hz / case.frequency_hz
        net.f_hz = case.frequency_hz
    machines = folder / case.machines if isinstance(case.machines, str) else case.machines
    return from_pandapower(net, machines, case.bus_ids, machine=case.machine, typical=typical)


def _scenario(study: Study, model: Model) -> Scenario:
    fault = None if study.fault is None else Fault(study.fault, 0.1, study.clear, study.trip)
    deviation = None if study.deviation is None else by_state(study.deviation, model.state_names)
    return Scenario(fault, deviation, study.duration, study.train_duration, study.dt)


def write_derived_case(
    path: PathLike, base: str, parameters: dict[str, float], machine: MachineChoice, typical: bool
) -> None:
    """Write a case file that is the case `base` with other `parameters`."""
    import tomli_w

    if not is_registered(base):
        base = relative_path(base, Path(path).resolve().parent)
    content: dict[str, Any] = {"format": FORMAT, "base": base}
    if machine:
        content["machine"] = (
            machine if isinstance(machine, str) else {str(k): v for k, v in machine.items()}
        )
    if typical:
        content["typical"] = True
    write_atomically(path, tomli_w.dumps(content | {"parameters": parameters}))
