"""Streams at the command line: replay, and the live forms of estimate and assess."""

import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gridkoop.cli import options as o
from gridkoop.cli.terminal import drawn_table, printable, tell
from gridkoop.report.document import Table, number, plain
from gridkoop.streams.address import PORT, is_address
from gridkoop.support.errors import GridkoopError, positive

Duration = Annotated[
    float | None, Option(metavar="SECONDS", help="For a stream: stop after this much data.")
]
Timeout = Annotated[
    float, Option(metavar="SECONDS", help="For a stream: stop after this long with no data.")
]
_REFRESH = 0.5  # s


def replay(
    file: Annotated[Path, Argument(metavar="FILE", help="A recording.")],
    port: Annotated[int, Option(help="For both TCP and UDP; 0 takes a free one.")] = PORT,
    host: Annotated[
        str, Option(help="Where to listen. Anyone who can reach it gets the data.")
    ] = "127.0.0.1",
    speed: Annotated[float, Option(help="How many times as fast as real time.")] = 1.0,
    loop: Annotated[bool, Option("--loop", help="Start again at the end.")] = False,
    time: o.TimeColumn = None,
    time_unit: o.TimeUnit = None,
    rate: o.Rate = None,
    plugin: o.Plugins = None,
) -> None:
    """Serve a recording as a PMU, from when a client first asks for data."""
    import gridkoop as gk
    from gridkoop.streams.replay import Replay

    positive("--speed", speed)
    recording = gk.read(file, time=time, time_unit=time_unit, rate=rate)
    with Replay(recording, host, port) as server:
        where = f"[{host}]" if ":" in host else host
        tell(
            f"Serving {len(recording.names)} channels at {server.rate} frames a second on "
            f"tcp://{where}:{server.port} and by UDP."
        )
        server.play(speed, loop)


def refuse(**flags: object) -> None:
    for flag in (flag for flag, value in flags.items() if value):
        raise GridkoopError(
            f"--{flag.replace('_', '-')} is for whole files. To keep live results, redirect the "
            "lines of --json."
        )


@contextlib.contextmanager
def source(
    where: Path, duration: float | None, timeout: float, whole: Callable[[], Any] | None = None
) -> Iterator[tuple[Iterator[Any], Callable[[], dict[str, int]]]]:
    """Give the blocks of a stream, or a `whole` file as one; and what tells the faults so far."""
    import gridkoop as gk

    end = math.inf if duration is None else positive("--duration", duration)

    def until(blocks: Iterable[Any]) -> Iterator[Any]:
        for block in blocks:
            if block.t[0] <= end:
                yield block if block.t[-1] <= end else block.window(block.t[0] - 1, end)
            if block.t[-1] >= end - 1e-9:
                return

    if whole is not None and not is_address(where):
        yield until([whole()]), dict
        return
    with gk.stream(str(where), timeout=timeout) as stream:
        try:
            yield until(stream), lambda: stream.counts
        finally:
            if stream.counts:
                tell(f"The stream had {_faults(stream.counts)}.")


def _faults(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {what}" for what, count in counts.items()) or "no faults"


def show(items: Iterable[dict[str, Any]], lines: bool, table: Callable[[Any], Table]) -> None:
    """Print each item as a line of JSON; or, on a terminal, keep a table up to date."""
    if lines or not sys.stdout.isatty():
        for item in items:
            print(json.dumps(item, allow_nan=False), flush=True)
        return
    from rich.console import Group
    from rich.live import Live
    from rich.text import Text

    def draw(item: dict[str, Any]) -> None:
        block = table(item)
        title = f"{block.title} at {item['t']:.1f} s; {_faults(item['faults'])}"
        said = (Text(printable(text), "bold red") for text in item.get("alarms", ()))
        screen.update(Group(Text(title), drawn_table(block), *said), refresh=True)

    drawn, item = -math.inf, {}
    with Live(auto_refresh=False) as screen:
        for item in items:
            if time.monotonic() > drawn + _REFRESH:
                drawn = time.monotonic()
                draw(item)
        if item:
            draw(item)


def estimate_lines(frames: Iterable[Any], faults: Callable[[], Any]) -> Iterator[dict[str, Any]]:
    def named(names: Any, values: Any) -> dict[str, float | None]:
        pairs = zip(names, values.tolist(), strict=True)
        return {name: value if math.isfinite(value) else None for name, value in pairs}

    for frame in frames:
        yield {
            "t": frame.t,
            "states": named(frame.names, frame.x),
            "std": named(frame.names, frame.std),
            "lost": [name for name, lost in zip(frame.machines, frame.lost, strict=True) if lost],
            "faults": faults(),
        }


def estimate_table(line: dict[str, Any]) -> Table:
    states, rows = line["states"], []
    for name in (state[6:] for state in states if state.startswith("delta_")):
        pair = (part[f"delta_{name}"] for part in (states, line["std"]))
        angles = (number(angle and math.degrees(angle), ".2f") for angle in pair)
        speed = number(states.get(f"omega_{name}"), ".3f")
        rows.append([name, *angles, speed, "lost" * (name in line["lost"])])
    return Table("Rotors", ["machine", "angle, °", "± °", "speed, rad/s", "filter"], rows)


def assessment_line(window: Any, faults: Any, **settings: Any) -> dict[str, Any]:
    """A window that cannot be assessed is an alarm, and does not end the watch."""
    import gridkoop as gk

    line = {"t": window.t[-1], "window": [window.t[0], window.t[-1]], "faults": faults}
    try:
        found = gk.assess(window, **settings)
    except GridkoopError as error:
        unknown = {"verdict": "undetermined", "poorly_damped": False, "forced": False}
        return dict(plain(line | unknown | {"modes": [], "alarms": [str(error)]}))
    line |= {key: getattr(found, key) for key in ("verdict", "poorly_damped", "forced")}
    alarms = [*[found.reason] * (found.verdict == "unstable"), *found.warnings]
    return dict(plain(line | {"modes": found.modes.drop(columns="shape"), "alarms": alarms}))


def assessment_table(line: dict[str, Any]) -> Table:
    rows = [
        [mode["kind"], number(mode["frequency_hz"], ".3f"), number(mode["damping_pct"], ".1f")]
        for mode in line["modes"]
    ]
    return Table("Modes", ["kind", "frequency, Hz", "damping, %"], rows)
