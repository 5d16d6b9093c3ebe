"""Commands that show what there is: list, lift, simulate, modes."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from gridkoop.cli import options as o
from gridkoop.cli.case_options import CaseOptions
from gridkoop.cli.interruption import abruptly
from gridkoop.cli.meter import progress
from gridkoop.cli.terminal import checked_outputs, deliver, tell
from gridkoop.report.document import Block, Document, Table, Text, as_csv
from gridkoop.support.errors import GridkoopError, counted
from gridkoop.support.files import write_atomically
from gridkoop.support.registry import registry

if TYPE_CHECKING:
    from gridkoop.system.events import Event


def list_plugins(json: o.Json = False, plugin: o.Plugins = None) -> None:
    """Show every case, format, model, dictionary and estimator, with its plugin."""
    found = {
        kind: [{"name": e.name, "plugin": e.plugin, "summary": e.summary} for e in entries.values()]
        for kind, entries in registry().entries.items()
    }
    tables: list[Block] = [
        Table(
            kind.capitalize(), ["name", "plugin", "summary"], [list(row.values()) for row in rows]
        )
        for kind, rows in found.items()
    ]
    deliver(
        Document("What the plugins provide", tables, {**found, "problems": registry().problems}),
        json,
    )


def lift(
    case: o.Case,
    latex: Annotated[bool, Option("--latex", help="Print LaTeX in place of text.")] = False,
    quadratic: Annotated[bool, Option("--quadratic", help="Go on to degree two.")] = False,
    centred: Annotated[
        bool,
        Option("--centred", help="Write it in deviations from equilibrium, as the paper does."),
    ] = False,
    check: Annotated[bool, Option("--check", help="Prove the result symbolically.")] = False,
    *,
    how: CaseOptions,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Print a case's equations, lifted to polynomial form."""
    from gridkoop.grid.model import GridModel
    from gridkoop.lifting import lifted
    from gridkoop.report.lifting import as_latex, lifting_document

    model = how.load(case).driven
    notes, tied = list(model.notes), dict[Any, Any]()
    if isinstance(model, GridModel) and not model.is_explicit:
        equations, tied = model.open_equations()
        notes.append(
            "The network of this case has no solution in closed form. So each plant is lifted with "
            "its terminal's voltage and current as inputs, which the network and the constraints "
            "tie together."
        )
    else:
        equations = model.equations()
    if centred:
        pairs = list(zip(model.states, model.deviations, model.equilibrium, strict=True))
        shift = {x: d + float(c) for x, d, c in pairs}
        equations = {d: equations[x].xreplace(shift) for x, d, _ in pairs if x in equations}
        tied = {u: None if e is None else e.xreplace(shift) for u, e in tied.items()}
    held = list(equations)[len(equations) - model.held_inputs :] if not tied else []
    used = set().union(*(e.free_symbols for e in equations.values()))
    inputs = [*held, *(u for u in tied if u in used)]
    result = lifted.lift({x: e for x, e in equations.items() if x not in held}, quadratic, inputs)
    if check and result.check():
        notes.append("Every equation was proved to follow from the original ones.")
    if latex and not json:
        sys.stdout.write(as_latex(result))
        for note in notes:
            tell(f"Note: {note}")
        return
    document = lifting_document(model.name, result, notes, tied)
    deliver(
        replace(document, data=document.data | ({"latex": as_latex(result)} if latex else {})), json
    )


def _events(
    opened: list[str], loads: list[str], stopped: list[str], steps: list[str], start: float
) -> list["Event"]:
    from gridkoop.system.events import GeneratorTrip, LoadStep, Trip

    def timed(text: str, flag: str) -> tuple[str, float]:
        what, at, when = text.partition("@")
        return what, o.real(when, flag) if at else start

    events: list[Event] = [Trip(*timed(text, "--open")) for text in opened]
    events += [GeneratorTrip(*timed(text, "--trip-machine")) for text in stopped]
    for text in loads:
        what, when = timed(text, "--load-step")
        ((bus, powers),) = o.pairs([what], "--load-step").items()
        active, _, reactive = powers.partition(",")
        events.append(
            LoadStep(
                bus, o.real(active, "--load-step"), o.real(reactive or "0", "--load-step"), when
            )
        )
    events += [o.set_point_step(text, start) for text in steps]
    return events


def simulate(
    case: o.Case,
    fault: o.FaultBus = None,
    clear: o.Clear = None,
    trip: o.Trip = None,
    impedance: o.Impedance = "0.0001j",
    start: Annotated[
        float, Option(metavar="SECONDS", help="When the fault, or an event with no time, starts.")
    ] = 0.1,
    opened: Annotated[
        list[str] | None, Option("--open", metavar="A-B[@T]", help="Open a line or transformer.")
    ] = None,
    load_step: Annotated[
        list[str] | None, Option(metavar="BUS=MW[,MVAR][@T]", help="Add load.")
    ] = None,
    trip_machine: Annotated[
        list[str] | None, Option(metavar="NAME[@T]", help="Trip a generator.")
    ] = None,
    set_point: Annotated[
        list[str] | None,
        Option(metavar="NAME_MACHINE=CHANGE[@T]", help="Step a set point: vref_30=0.02@1."),
    ] = None,
    deviation: o.Deviations = None,
    record: Annotated[
        list[str] | None,
        Option(metavar="SIGNAL", help="More columns, such as vm_7, 'va_*' or 'efd_*,pm_*'."),
    ] = None,
    inputs: Annotated[
        Path | None, Option(metavar="FILE", help="A recording of the case's inputs.")
    ] = None,
    learned: o.Learned = None,
    band: Annotated[
        float | None,
        Option(metavar="LEVEL", help="For learned or calibrated plants, add a band, such as 0.9."),
    ] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="How long to simulate.")] = 3.0,
    dt: Annotated[float, Option(metavar="SECONDS", help="The step between samples.")] = 0.01,
    pmu: Annotated[
        Path | None, Option(metavar="FILE", help="Also write what PMUs would measure, as CSV.")
    ] = None,
    noise: Annotated[float, Option(help="Noise of those measurements, in pu.")] = 0.01,
    seed: o.Seed = 0,
    *,
    how: CaseOptions,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Simulate a disturbance, by default the case's own, and write CSV."""
    import gridkoop as gk
    from gridkoop.koopman.state_space import StateSpace
    from gridkoop.report.learned import sheet, simulation_document
    from gridkoop.studies.scenarios import default_scenario, describe
    from gridkoop.system.uncertainty import with_learned

    outputs = checked_outputs(output, [case, learned, inputs])
    checked_outputs([pmu] if pmu else None, [case], [".csv"])
    if pmu and pmu.resolve() in map(Path.resolve, outputs):
        raise GridkoopError(f"{pmu} is named by both --pmu and --output.")
    model = with_learned(how.load(case), None if learned is None else gk.load(learned))
    events = _events(opened or [], load_step or [], trip_machine or [], set_point or [], start)
    away = o.deviation_of(deviation, model.state_names) if deviation else None
    scenario = gk.Scenario(None if fault is None else gk.Fault(fault), away)
    if not (fault or away or events or inputs):
        scenario = default_scenario(model)
    if base := scenario.fault:
        lasting = base.duration if clear is None else clear
        timed = gk.Fault(base.bus, start, lasting, trip or base.trip, o.impedance_of(impedance))
        scenario = replace(scenario, fault=timed)
    if scenario.fault is None and (trip or clear is not None):
        raise GridkoopError(
            "--trip and --clear go with --fault. To open a line with no fault, use --open."
        )
    x0 = None if scenario.deviation is None else model.centre + scenario.deviation
    signals = [name.strip() for item in record or () for name in item.split(",")]
    with progress("Simulating"):
        run = gk.simulate(
            model,
            duration,
            dt,
            x0,
            scenario.fault,
            events,
            record=signals,
            inputs=None if inputs is None else gk.read(inputs),
            band=band,
        )
    what = [describe(scenario, model)] if scenario.fault or scenario.deviation else []
    what += [counted(len(events), "switching event")] if events else []
    what += [f"the inputs of {inputs.name}"] if inputs else []
    document = simulation_document(run, StateSpace.of(model), " and ".join(what))
    if pmu:
        write_atomically(pmu, as_csv(sheet(gk.measure(model, run, noise, seed))))
        tell(f"Wrote {pmu}")
    if outputs or json or pmu:
        deliver(document, json, outputs)
        return
    sys.stdout.write(as_csv(document.sheet))
    for block in document.blocks:
        if isinstance(block, Text) and block.brief:
            tell("Note: " * (block.kind == "note") + block.text)


def modes(
    case: o.Case,
    trip: Annotated[
        str | None, Option(metavar="A-B[:N]", help="A line or transformer that is open.")
    ] = None,
    learned: o.Learned = None,
    real: Annotated[
        bool, Option("--real", help="Include the modes that do not oscillate.")
    ] = False,
    *,
    how: CaseOptions,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """List the small-signal modes, with the largest participation factors of each."""
    import gridkoop as gk
    from gridkoop.report.modes import modes_document

    outputs = checked_outputs(output, [case, learned])
    with progress("Linearising") as meter, abruptly():
        model = how.load(case)
        meter.step(f"Finding the modes of {len(model.states):,} states")
        model = model.without(trip) if trip else model
        table = model.modes(real, learned=None if learned is None else gk.load(learned))
    deliver(modes_document(model, table), json, outputs)
