"""Commands that learn and predict: study, fit, predict, reproduce."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gridkoop.cli import options as o
from gridkoop.cli.case_options import CaseOptions
from gridkoop.cli.meter import progress
from gridkoop.cli.terminal import FORMATS, checked_outputs, default_name, deliver, tell
from gridkoop.support.errors import GridkoopError, positive, warn
from gridkoop.support.registry import registry


def study(
    case: o.Case,
    dictionary: o.Dictionaries = None,
    estimator: o.Estimator = None,
    fault: o.FaultBus = None,
    clear: o.Clear = None,
    trip: o.Trip = None,
    deviation: o.Deviations = None,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="How long to predict.")
    ] = None,
    runs: o.Runs = 45,
    angle: o.Angle = 0.5,
    speed: o.Speed = 1.0,
    noise: Annotated[
        float, Option(help="Noise on the training angles, in rad; five times that on speeds.")
    ] = 0.0,
    seed: o.Seed = 0,
    *,
    how: CaseOptions,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Learn from mild disturbances, predict a severe one, and write a report."""
    for name in dictionary or ():
        registry().find("dictionaries", name)
    registry().find("estimators", estimator or "edmd")
    if deviation and (fault or trip or clear is not None):
        raise GridkoopError("A study has one disturbance: give --deviation or a fault, not both.")
    with progress("Studying") as meter:
        meter.step(f"Building {case}")
        from gridkoop.grid.model import GridModel
        from gridkoop.report.plant_study import plant_study_document
        from gridkoop.report.study import study_document
        from gridkoop.studies.case import run_study, suits_lie
        from gridkoop.studies.plants import NAME, run_plant_study
        from gridkoop.studies.scenarios import chosen_scenario

        model = how.load(case)
        outputs = checked_outputs(output or [default_name("study", model.name, ".html")], [case])
        start = o.deviation_of(deviation, model.state_names) if deviation else None
        scenario = chosen_scenario(
            model, fault, clear, trip, start, retimed=bool(how.machine or how.dynamics)
        )
        if duration is not None:
            scenario = replace(scenario, duration=positive("--duration", duration))
        sampling = {
            "runs": runs,
            "angle": angle,
            "speed": speed,
            "seed": seed,
            "noise": (noise, 5 * noise),
        }
        names = list(dict.fromkeys(dictionary or []))
        arguments = scenario, names, estimator, sampling, meter.step
        if isinstance(model, GridModel) and (NAME in names or not (names or suits_lie(model))):
            document = plant_study_document(run_plant_study(model, *arguments))
        else:
            document = study_document(run_study(model, *arguments))
    deliver(document, json, outputs)


def fit(
    case: o.Case,
    more: o.MoreData = None,
    data: o.Data = None,
    dictionary: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="A dictionary, with any options.  [default: lie, or else lie-plants]",
        ),
    ] = None,
    estimator: Annotated[
        str | None,
        Option(metavar="NAME", help="An estimator.  [default: generator for files, else edmd]"),
    ] = None,
    window: o.Window = None,
    mappings: o.Mappings = None,
    angle_unit: o.AngleUnit = None,
    speed_unit: o.SpeedUnit = None,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    trip: o.OpenInData = None,
    measurements: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="PMU data beside each data file, for estimate."),
    ] = None,
    runs: o.Runs = 45,
    angle: o.Angle = 0.5,
    speed: o.Speed = 1.0,
    seed: o.Seed = 0,
    equations: Annotated[bool, Option("--equations", help="Print the learned equations.")] = False,
    *,
    how: CaseOptions,
    output: Annotated[
        list[Path] | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The model to save, or a .html, .json or .csv report.  [default: model-CASE.gk]",
        ),
    ] = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Learn a model from recordings, or from simulated runs, and save it."""
    import gridkoop as gk
    from gridkoop.koopman.plants.dictionary import PlantDictionary
    from gridkoop.recordings.folders import recordings_in
    from gridkoop.report.learned import fit_document
    from gridkoop.studies.case import suits_lie

    files = [*(data or []), *(more or [])]
    with progress("Fitting") as meter:
        model = how.load(case)
        reports = [path for path in output or () if path.suffix.lower() in FORMATS]
        targets = [path for path in output or () if path not in reports]
        targets = targets or [default_name("model", model.name, ".gk")]
        checked_outputs([*targets, *reports], [case, *files, *(measurements or [])], None)
        model = model.without(trip) if trip else model
        if files:
            training, notes = o.state_files(
                model.driven,
                files,
                mappings,
                window=window,
                angle_unit=angle_unit,
                speed_unit=speed_unit,
                time=time,
                time_unit=time_unit,
                rate=rate,
            )
        else:
            training = gk.sample(
                model, runs, model.scenario.train_duration, model.scenario.dt, angle, speed, seed
            )
            notes = [f"No --data was given, so it learned from {runs} simulated runs of the case."]
        observables = gk.dictionary(
            dictionary or ("lie" if suits_lie(model) else "lie-plants"), model
        )
        by_plant = isinstance(observables, PlantDictionary)
        chosen = estimator or (
            "hankel" if observables.delays else "generator" if files or by_plant else "edmd"
        )
        # The files of states may hold the phasors too.
        timing: dict[str, Any] = (
            {} if measurements else {"time": time, "time_unit": time_unit, "rate": rate}
        )
        beside = measurements or (recordings_in(files) if by_plant else None)
        koopman = gk.fit(
            training,
            observables,
            chosen,
            measurements=[gk.read(file, **timing) for file in beside] if beside else None,
        )
        meter.step("Resampling, for intervals")
        for target in targets:
            koopman.save(target)
    deliver(fit_document(koopman, notes, equations), json, reports)
    for target in targets:
        tell(f"Wrote {target}")


def predict(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model saved by gridkoop fit.")],
    deviation: o.Deviations = None,
    x0: Annotated[str | None, Option(metavar="X,X,...", help="Start at this state.")] = None,
    source: Annotated[
        Path | None, Option("--from", metavar="FILE", help="Start from a state in this recording.")
    ] = None,
    at: Annotated[
        float | None, Option(metavar="SECONDS", help="The time of that state.  [default: the last]")
    ] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="How long to predict.")] = 3.0,
    method: o.Method = "relift",
    band: Annotated[float | None, Option(metavar="LEVEL", help="Add a band, such as 0.9.")] = None,
    driving: Annotated[
        Path | None, Option("--inputs", metavar="FILE", help="A recording of the model's inputs.")
    ] = None,
    mappings: o.Mappings = None,
    angle_unit: o.AngleUnit = None,
    speed_unit: o.SpeedUnit = None,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Predict with a saved model."""
    import numpy as np

    import gridkoop as gk
    from gridkoop.koopman.signals import Signals
    from gridkoop.report.learned import prediction_document
    from gridkoop.system.runs import unbroken

    if sum(map(bool, (deviation, x0, source))) not in ((0, 1) if driving else (1,)):
        raise GridkoopError("Say where to start with one of --deviation, --x0 and --from.")
    if not source and (
        at is not None or any((mappings, angle_unit, speed_unit, time, time_unit, rate))
    ):
        raise GridkoopError("--at, --map, --time, --rate and the unit flags go with --from.")
    outputs, koopman, origin = (
        checked_outputs(output, [model, source, driving]),
        gk.load(model),
        0.0,
    )
    names = koopman.state_names
    inputs: gk.Trajectory | None = None if driving is None else gk.read(driving)
    if source:
        (run,), _ = o.state_files(
            Signals([*names, *(() if driving else koopman.inputs)], koopman.space),
            [source],
            mappings,
            angle_unit=angle_unit,
            speed_unit=speed_unit,
            time=time,
            time_unit=time_unit,
            rate=rate,
        )
        if at is not None and not run.t[0] <= at <= run.t[-1]:
            raise GridkoopError(
                f"--at {at:g} is outside {source}, which runs from {run.t[0]:g} to {run.t[-1]:g} s."
            )
        last = len(run.t) - 1 if at is None else int(np.argmin(np.abs(run.t - at)))
        delays, origin = koopman.dictionary.delays, run.t[last]
        if delays and not unbroken(run.t[: last + 1], delays, koopman.dt)[-1:].all():
            raise GridkoopError(
                f"The model needs the {delays + 1} samples up to {origin:g} s at steps of "
                f"{koopman.dt:g} s, and {source} has a gap or another step there."
            )
        start = run.x[: last + 1] if delays else run.x[last, : len(names)]
        inputs = run.window(origin) if koopman.inputs and not driving else inputs
    elif x0:
        start = np.array([o.real(part, "--x0") for part in x0.split(",")])
    else:
        start = koopman.space.centre[: len(names)] + o.deviation_of(deviation or [], names)
    for uncertainty in koopman.warnings:
        warn(uncertainty)
    result = koopman.predict(start, duration, method, band, inputs=inputs)
    result = replace(
        result, t=result.t + origin, diverged_at=result.diverged_at and result.diverged_at + origin
    )
    deliver(prediction_document(result, koopman.space, band), json, outputs)


def reproduce(
    dictionary: o.Dictionaries = None,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Compute the paper's figures and tables afresh, beside the printed values."""
    from gridkoop.report.paper import paper_document
    from gridkoop.studies import paper

    outputs = checked_outputs(output or [Path("reproduce.html")])
    with progress("Reproducing") as meter:
        result = paper.reproduce(dictionary or [], meter.step)
    deliver(paper_document(result), json, outputs)
