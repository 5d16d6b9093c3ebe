"""The command `benchmark`."""

from typing import Annotated

from typer import Option

from gridkoop.cli import options as o
from gridkoop.cli.meter import progress
from gridkoop.cli.terminal import checked_outputs, deliver


def benchmark(
    dictionary: Annotated[
        list[str] | None, Option(metavar="NAME", help="A dictionary to compare. Repeatable.")
    ] = None,
    estimator: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="An estimator to try on those, or on lie. Repeatable."),
    ] = None,
    workers: o.Workers = None,
    output: o.Outputs = None,
    json: o.Json = False,
    plugin: o.Plugins = None,
) -> None:
    """Compare dictionaries and estimators on four fixed tasks."""
    from gridkoop.report.benchmark import benchmark_document
    from gridkoop.studies import benchmark as suite

    outputs = checked_outputs(output, [])
    with progress("Benchmark"):
        rows = suite.benchmark(dictionary or (), estimator or (), workers)
    deliver(benchmark_document(rows), json, outputs)
