"""Commands on recorded files: estimate, calibrate, assess."""

import zipfile
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gridkoop.cli import options as o
from gridkoop.cli.case_options import CaseOptions
from gridkoop.cli.terminal import (
    FORMATS,
    checked_outputs,
    complain,
    default_name,
    deliver,
    progress,
    tell,
)
from gridkoop.errors import GridkoopError, listing, unknown, warn

FAILED = 1
_CONDITIONS = ("unstable", "undetermined", "poor-damping", "unreadable")


def estimate(
    model: Annotated[
        str,
        Argument(
            metavar="MODEL", help="A model saved by gridkoop fit, or a case to learn one from."
        ),
    ],
    file: Annotated[Path, Argument(metavar="FILE", help="PMU measurements, in pu on 100 MVA.")],
    noise: Annotated[float, Option(help="Their noise, as a standard deviation in pu.")] = 0.01,
    method: o.Method = "relift",
    robust: Annotated[
        bool, Option("--robust/--plain", help="Down-weight outliers, or not.")
    ] = True,
    window: o.Window = None,
    mappings: o.Mappings = None,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    *,
    how: CaseOptions,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Estimate the states from PMU measurements, with bands."""
    import gridkoop as gk
    from gridkoop.recordings.cleaning import cleaned
    from gridkoop.recordings.states import match_columns
    from gridkoop.report.learned import estimate_document

    outputs = checked_outputs(
        output or [default_name("estimate", file.stem, ".html")], [model, file]
    )
    recording = cleaned(gk.read(file, time=time, time_unit=time_unit, rate=rate))
    notes = [*recording.notes, *map(warn, recording.warnings)]
    with progress("Estimating"):
        if model.endswith(".gk") or zipfile.is_zipfile(model):
            if how != CaseOptions():
                raise GridkoopError(
                    "--machine, --typical and the like go with a case, not a saved model."
                )
            koopman = gk.load(model)
        else:
            case = how.load(model)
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
    *,
    how: CaseOptions,
    output: Annotated[
        list[Path] | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help=(
                "The .toml case file to write, or a .html, .json or .csv file.  [default: "
                "calibrated-CASE.toml]"
            ),
        ),
    ] = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Estimate each machine's H and D from a recording, and write a case file."""
    import gridkoop as gk
    from gridkoop.casefiles.load import write_derived_case
    from gridkoop.grid.build import GridOptions
    from gridkoop.report.stability import calibration_document

    if not (files := [*(data or []), *(more or [])]):
        raise GridkoopError("Name the recording with --data FILE.")
    model = how.load(case)
    outputs = checked_outputs(
        output or [default_name("calibrated", model.name, ".toml")],
        [case, *files],
        [".toml", *FORMATS],
    )
    model = model.without(trip) if trip else model
    runs, _ = o.state_files(
        model,
        files,
        mappings,
        window=window,
        angle_unit=angle_unit,
        speed_unit=speed_unit,
        time=time,
        time_unit=time_unit,
        rate=rate,
    )
    result = gk.calibrate(model, runs)
    cases = [path for path in outputs if path.suffix.lower() == ".toml"]
    for path in cases:
        write_derived_case(path, case, result.model.tunable(), GridOptions(**how.keywords()))
        tell(f"Wrote {path}")
    deliver(
        calibration_document(model.name, result),
        json,
        [path for path in outputs if path not in cases],
    )


def assess(
    paths: Annotated[
        list[Path], Argument(metavar="FILE...", help="Recordings, or folders of them.")
    ],
    window: o.Window = None,
    channels: Annotated[
        str | None, Option(metavar="REGEX", help="The channels in which to find modes.")
    ] = None,
    kind: Annotated[
        list[str] | None,
        Option(
            metavar="REGEX=KIND",
            help=(
                "What channels are: rotor-angle, bus-angle, speed, frequency, voltage, power, "
                "other."
            ),
        ),
    ] = None,
    unit: Annotated[
        list[str] | None,
        Option(metavar="REGEX=UNIT", help="The unit of channels, such as deg or rad."),
    ] = None,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    min_damping: Annotated[
        float, Option(metavar="PER_CENT", help="Flag modes with less damping.")
    ] = 3.0,
    band: Annotated[
        tuple[float, float], Option(metavar="LOW HIGH", help="Where to seek modes, in Hz.")
    ] = (0.05, 5.0),
    sliding: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Follow the strongest mode in windows this long."),
    ] = None,
    fail_on: Annotated[
        list[str] | None,
        Option(metavar="CONDITION", help=f"Exit with 1 on any of: {', '.join(_CONDITIONS)}."),
    ] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Give the verdict, modes and groups of simulator runs or PMU records."""
    from gridkoop.recordings.folders import recordings_in
    from gridkoop.report.assessment import assessment_document
    from gridkoop.studies.folder import assess_files

    conditions = {part.strip() for item in fail_on or () for part in item.split(",")}
    for condition in sorted(conditions.difference(_CONDITIONS)):
        raise unknown("condition", condition, _CONDITIONS)
    # Reports of an earlier run may lie in a folder; a CSV there could as well be a recording.
    files = recordings_in(
        paths,
        [path for path in output or () if path.suffix.lower() != ".csv" or _is_own_table(path)],
    )
    outputs = checked_outputs(output, files)
    reading = {
        "time": time,
        "time_unit": time_unit,
        "rate": rate,
        "kinds": o.pairs(kind, "--kind", last=True),
        "units": o.pairs(unit, "--unit", last=True),
    }
    settings = {
        "window": window,
        "channels": channels,
        "min_damping": min_damping,
        "band": band,
        "sliding": sliding,
    }
    with progress("Assessing") as meter:
        ranked = assess_files(files, reading, settings, workers, scheduler, meter.count)
    if len(paths) == 1 and not paths[0].is_dir():
        if ranked[0].result is None:
            raise GridkoopError(ranked[0].error)
        for warning in ranked[0].result.warnings:
            complain("Warning", warning)
    deliver(assessment_document(ranked), json, outputs)
    if not any(item.result for item in ranked):
        raise GridkoopError("None of the files could be assessed.")
    met = {item.result.verdict if item.result else "unreadable" for item in ranked}
    met |= {"poor-damping" for item in ranked if item.result and item.result.poorly_damped}
    if met & conditions:
        raise Exit(FAILED)


def _is_own_table(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            return stream.read(13) == b"file,verdict,"
    except OSError:
        return False
