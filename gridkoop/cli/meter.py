"""Progress on standard error: a bar on a terminal, and else a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gridkoop.cli.interruption import spare
from gridkoop.cli.terminal import tell
from gridkoop.support.progress import listening, salvaging

_QUIET_SECONDS = 2.0
#: Is given the text, and the part that is done if that is known.
Show = Callable[[str, float | None], None]


def duration_text(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Meter:
    """Tells each step, and how far its tasks have come. `cuts` say what Ctrl-C cut short."""

    def __init__(
        self,
        doing: str,
        show: Show,
        pause: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.cuts: list[str] = []
        self._doing, self._show, self._pause, self._clock = doing, show, pause, clock
        self._shown = self._began = self._warm = clock()
        self._first = 0.0

    def step(self, text: str) -> None:
        self._doing = text
        self._show(text, None)

    def cut(self, text: str) -> None:
        spare()
        self.cuts.append(text)

    def count(self, what: str, done: float, total: float) -> None:
        now = self._clock()
        if not done:
            self._began, self._first = now, 0.0
        elif not self._first:
            self._warm, self._first = now, done
        if not total or now - self._shown < self._pause:
            return
        self._shown, text = now, f"{self._doing}: {round(done, 1):,g} of {total:,g} {what}"
        if 0 < done < total:
            # The first part may have waited for kernels to compile, so it soon ceases to count.
            warm = done > 4 * self._first
            pace = (now - self._warm) / (done - self._first) if warm else (now - self._began) / done
            text += f", about {duration_text(pace * (total - done))} left"
        self._show(text, done / total)


@contextmanager
def _bar(doing: str) -> Iterator[Show]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.BarColumn(20),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}", markup=False),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        bar.console.show_cursor()  # an abrupt end would leave it hidden
        task = bar.add_task(doing, total=None)
        # Rich takes a full bar for the end of the work, and stops its clock.
        yield lambda text, part: bar.update(
            task, description=text, completed=0.999 * (part or 0), total=1
        )


@contextmanager
def _lines(_doing: str) -> Iterator[Show]:
    yield lambda text, _part: tell(text)


@contextmanager
def progress(doing: str, if_interrupted: str = "") -> Iterator[Meter]:
    """Show the progress of the tasks that run inside."""
    display, pause = (_bar, 0.0) if sys.stderr.isatty() else (_lines, _QUIET_SECONDS)
    try:
        with display(doing) as show:
            meter = Meter(doing, show, pause)
            with listening(meter.count), salvaging(meter.cut):
                yield meter
    except KeyboardInterrupt:
        if if_interrupted:
            tell(if_interrupted)
        raise
