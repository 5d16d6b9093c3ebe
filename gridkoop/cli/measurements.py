"""Commands that set a model against measurements: validate, calibrate, estimate."""

import zipfile
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from gridkoop.cli import live
from gridkoop.cli import options as o
from gridkoop.cli.case_options import CaseOptions
from gridkoop.cli.meter import progress
from gridkoop.cli.terminal import (
    FORMATS,
    checked_outputs,
    default_name,
    deliver,
    partial_name,
    tell,
)
from gridkoop.streams.address import is_address
from gridkoop.support.errors import GridkoopError, listing, warn

BaseMva = Annotated[float, Option(help="The base of any powers and currents that are in pu.")]
Locations = Annotated[
    list[str] | None,
    Option(
        "--location",
        metavar="[MACHINE=]PLACE",
        help="Where the PMUs are, or one machine's is: terminal or high-side.",
    ),
]
Steps = Annotated[
    list[str] | None,
    Option(
        "--set-point",
        metavar="NAME_MACHINE=PU@SECONDS",
        help="A step of a staged test, such as vref_1=0.02@2. Others are sought in the data.",
    ),
]
Threshold = Annotated[
    float, Option(help="The largest acceptable error of a playback, as a share of the response.")
]
_CONDITIONS = ("disagrees", "unacceptable", "undetermined")


def _described(
    mappings: list[str] | None, base_mva: float, places: list[str] | None, steps: list[str] | None
) -> dict[str, Any]:
    """Return what the flags say of terminal records, as keywords."""
    named = [text if "=" in text else f"*={text}" for text in places or ()]
    return {
        "columns": o.pairs(mappings, "--map"),
        "base_mva": base_mva,
        "location": o.pairs(named, "--location"),
        "steps": [o.set_point_step(text, None) for text in steps or ()],
    }


def _records(
    files: list[Path], window: tuple[float, float] | None, units: list[str] | None, **timing: Any
) -> list[Any]:
    import gridkoop as gk
    from gridkoop.recordings.folders import recordings_in

    if not files:
        raise GridkoopError("Name the recording with --data FILE.")
    records = [
        gk.read(file, units=o.pairs(units, "--unit", last=True), **timing)
        for file in recordings_in(files)
    ]
    return [record.window(*window) for record in records] if window else list(records)


def validate(
    case: o.Case,
    more: o.MoreData = None,
    data: o.Data = None,
    window: o.Window = None,
    mappings: o.Mappings = None,
    unit: o.Units = None,
    base_mva: BaseMva = 100.0,
    location: Locations = None,
    set_point: Steps = None,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    fail_on: Annotated[
        list[str] | None,
        Option(
            metavar="CONDITION",
            help="Exit with 1 on any of: disagrees, unacceptable, undetermined.",
        ),
    ] = None,
    threshold: Threshold = 0.2,
    workers: o.Workers = None,
    *,
    how: CaseOptions,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Say whether each plant's model agrees with PMU records of its terminal."""
    import gridkoop as gk
    from gridkoop.report.validation import validation_document

    files, conditions = [*(data or []), *(more or [])], o.conditions(fail_on, _CONDITIONS)
    with progress("Validating") as meter:
        model = how.load(case)
        outputs = checked_outputs(
            output or [default_name("validate", model.name, ".html")], [case, *files]
        )
        records = _records(files, window, unit, time=time, time_unit=time_unit, rate=rate)
        described = _described(mappings, base_mva, location, set_point)
        result = gk.validate(model, records, threshold=threshold, workers=workers, **described)
    deliver(validation_document(result), json, outputs, meter.cuts)
    agrees = result.table.agrees
    met = {"disagrees": not agrees.all(), "undetermined": agrees.isna().any()}
    met["unacceptable"] = not result.table.acceptable.all()
    if any(met[condition] for condition in conditions):
        raise Exit(o.FAILED)


def estimate(
    model: Annotated[
        str,
        Argument(
            metavar="MODEL", help="A model saved by gridkoop fit, or a case to learn one from."
        ),
    ],
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="PMU measurements, or tcp://HOST:PORT or udp://HOST:PORT."),
    ],
    noise: Annotated[
        float, Option(help="For the whole-grid filter, their standard deviation in pu.")
    ] = 0.01,
    method: o.Method = "relift",
    robust: Annotated[
        bool, Option("--robust/--plain", help="Down-weight outliers, or not.")
    ] = True,
    window: o.Window = None,
    mappings: o.Mappings = None,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    by_plant: Annotated[
        bool,
        Option(
            "--by-plant",
            help="Filter each plant alone, as is done for detailed, calibrated and learned ones.",
        ),
    ] = False,
    learned: o.Learned = None,
    unit: o.Units = None,
    base_mva: BaseMva = 100.0,
    location: Locations = None,
    set_point: Steps = None,
    as_stream: Annotated[
        bool, Option("--live", help="Filter a file as a stream is filtered, with no look ahead.")
    ] = False,
    duration: live.Duration = None,
    timeout: live.Timeout = 30.0,
    *,
    how: CaseOptions,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Estimate the states from PMU measurements, with bands."""
    import gridkoop as gk
    from gridkoop.koopman.state_space import StateSpace
    from gridkoop.recordings.cleaning import cleaned
    from gridkoop.recordings.states import match_columns
    from gridkoop.report.learned import estimate_document
    from gridkoop.studies.case import suits_lie

    saved = model.endswith(".gk") or zipfile.is_zipfile(model)
    if as_stream or is_address(file):
        from gridkoop.estimation.live import followed
        from gridkoop.system.uncertainty import with_learned

        if saved:
            raise GridkoopError("A live filter takes a case, with any saved plants as --learned.")
        live.refuse(output=output, window=window, set_point=set_point)
        grid = with_learned(how.load(model), None if learned is None else gk.load(learned))
        units, timing = o.pairs(unit, "--unit", last=True), {"time": time, "time_unit": time_unit}
        with live.source(
            file,
            duration,
            timeout,
            lambda: cleaned(*_records([file], None, None, rate=rate, **timing)),
        ) as (blocks, faults):
            described = _described(mappings, base_mva, location, None)
            frames = followed(grid, (gk.read(b, units=units) for b in blocks), robust, **described)
            live.show(live.estimate_lines(frames, faults), json, live.estimate_table)
        return
    if duration is not None:
        raise GridkoopError("--duration is for a stream. For a file, give --window.")
    outputs = checked_outputs(
        output or [default_name("estimate", file.stem, ".html")], [model, file]
    )
    by_plant = by_plant or bool(location or set_point)
    if saved and (how != CaseOptions() or by_plant or learned):
        raise GridkoopError("--machine, --typical and the like go with a case, not a saved model.")
    case = None if saved else how.load(model)
    if case is not None and (by_plant or learned or case.uncertainty or not suits_lie(case)):
        (record,) = _records([file], window, unit, time=time, time_unit=time_unit, rate=rate)
        with progress("Estimating"):
            plants = None if learned is None else gk.load(learned)
            described = _described(mappings, base_mva, location, set_point)
            states = gk.estimate(case, record, plants, robust=robust, **described)
        deliver(
            estimate_document(states, StateSpace.of(case).part(states.names), [], None),
            json,
            outputs,
        )
        return
    recording = cleaned(gk.read(file, time=time, time_unit=time_unit, rate=rate))
    notes = [*recording.notes, *map(warn, recording.warnings)]
    with progress("Estimating"):
        if case is None:
            koopman = gk.load(model)
        else:
            training = gk.sample(case, duration=case.scenario.train_duration, dt=case.scenario.dt)
            koopman = gk.fit(training, gk.dictionary("lie", case), "generator")
            notes.append(
                "The model was learned from simulated runs of the case, with lie and generator."
            )
        kalman = gk.KalmanFilter(koopman, noise, method, robust)
        found = match_columns(recording, kalman.channels, o.pairs(mappings, "--map"))
        if not found:
            raise GridkoopError(
                f"{file} has {listing(recording.names, 4)}, and the model knows "
                f"{listing(kalman.channels, 6)}. Match them with --map CHANNEL=COLUMN."
            )
        for channel in (recording.channels[k] for k in found.values()):
            if channel.stated and channel.unit != "pu" and koopman.space.is_grid:
                raise GridkoopError(
                    f"'{channel.name}' is in {channel.unit}, and the filter takes pu on 100 MVA."
                )
        if unused := [name for k, name in enumerate(recording.names) if k not in found.values()]:
            notes.append(
                f"Columns that are no channel of the model were left out: {listing(unused, 6)}."
            )
        part = recording if window is None else recording.window(*window)
        result = kalman.run(gk.Trajectory(part.t, part.x[:, list(found.values())], list(found)))
    rank = kalman.observability_rank(list(found)) if method == "linear" else None
    deliver(estimate_document(result, koopman.space, notes, rank), json, outputs)


def calibrate(
    case: o.Case,
    more: o.MoreData = None,
    data: o.Data = None,
    window: o.Window = None,
    mappings: o.Mappings = None,
    angle_unit: o.AngleUnit = None,
    speed_unit: o.SpeedUnit = None,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    trip: o.OpenInData = None,
    prior: Annotated[
        float,
        Option(help="For terminal records, the relative uncertainty of the case's parameters."),
    ] = 0.15,
    correction: Annotated[
        str,
        Option(
            metavar="DICTIONARY",
            help="The observables of a learned correction, or none for parameters alone.",
        ),
    ] = "lie",
    offers: Annotated[
        bool,
        Option("--offers", help="In a .dyr file, write standard devices in place of corrections."),
    ] = False,
    unit: o.Units = None,
    base_mva: BaseMva = 100.0,
    location: Locations = None,
    set_point: Steps = None,
    threshold: Threshold = 0.2,
    workers: o.Workers = None,
    *,
    how: CaseOptions,
    output: Annotated[
        list[Path] | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help=(
                "The .toml case file or .dyr file to write, or a .html, .json or .csv file.  "
                "[default: calibrated-CASE.toml]"
            ),
        ),
    ] = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Correct a case from PMU records or recorded states, and write it anew."""
    import gridkoop as gk
    from gridkoop.calibration import holds_states
    from gridkoop.casefiles.load import write_derived_case
    from gridkoop.grid.build import GridOptions
    from gridkoop.report.calibration import calibration_document

    files, timing = (
        [*(data or []), *(more or [])],
        dict[str, Any](time=time, time_unit=time_unit, rate=rate),
    )
    with progress("Calibrating") as meter:
        model = how.load(case)
        outputs = checked_outputs(
            output or [default_name("calibrated", model.name, ".toml")],
            [case, how.dynamics, *files],
            [".toml", ".dyr", *FORMATS],
        )
        records, columns = _records(files, window, unit, **timing), o.pairs(mappings, "--map")
        chosen = dict[str, Any](prior=prior, threshold=threshold, workers=workers)
        chosen["correction"] = None if correction.lower() == "none" else correction
        states = columns.keys() & set(model.state_names) or angle_unit or speed_unit
        if states or not model.is_grid or (not columns and holds_states(records[0], model)):
            seen = (model.without(trip) if trip else model).driven
            runs, _ = o.state_files(
                seen,
                files,
                mappings,
                window=window,
                angle_unit=angle_unit,
                speed_unit=speed_unit,
                **timing,
            )
            result = gk.calibrate(seen, runs, **chosen)
        else:
            described = _described(mappings, base_mva, location, set_point)
            result = gk.calibrate(model, records, **chosen, **described)
        document = calibration_document(model.name, result, offers=not meter.cuts)
    stored = [path for path in outputs if path.suffix.lower() in (".toml", ".dyr")]
    for path in map(partial_name, stored) if meter.cuts else stored:
        if path.suffix.lower() == ".dyr":
            result.write_dyr(path, offers and not meter.cuts)
        else:
            write_derived_case(path, case, GridOptions(**how.keywords()), model, result.model)
        tell(f"Wrote {path}")
    deliver(
        document,
        json,
        [path for path in outputs if path not in stored],
        meter.cuts,
    )
