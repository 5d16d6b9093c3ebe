"""The options that say how a case is loaded. Every command that takes a case has them all."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from gridkoop.cli.options import pairs
from gridkoop.cli.provenance import note_model

if TYPE_CHECKING:
    from gridkoop.system.model import Model


@dataclass(frozen=True)
class CaseOptions:
    dynamics: Annotated[
        Path | None,
        Option(metavar="FILE", help="A dyr file.  [default: the one with the network file's stem]"),
    ] = None
    loads: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="impedance, current or power; shares, as 40,30,30; or p=current,q=impedance.",
        ),
    ] = None
    skip_unknown: Annotated[
        bool, Option("--skip-unknown", help="Go on without the dyr file's unknown models.")
    ] = False
    drop_islands: Annotated[
        bool,
        Option("--drop-islands", help="Drop a part of the grid that a trip cuts off, and go on."),
    ] = False
    machine: Annotated[
        list[str] | None,
        Option(
            "--machine",
            metavar="[NAME=]MODEL",
            help="The generator model of all machines, or of one: 30=two-axis:exciter.",
        ),
    ] = None
    typical: Annotated[
        bool, Option("--typical", help="Use typical values where machine data is missing.")
    ] = False
    mva: Annotated[
        float | None, Option(help="With a dyr file as the case: the machines' rating.")
    ] = None
    kv: Annotated[float | None, Option(help="With a dyr file as the case: their base voltage.")] = (
        None
    )
    hz: Annotated[float | None, Option(help="With a dyr file as the case: the frequency.")] = None

    def keywords(self) -> dict[str, Any]:
        """Return them as `load_case` takes them."""
        named = [
            item if "=" in item.partition(":")[0] else f"*={item}" for item in self.machine or ()
        ]
        return vars(self) | {"machine": pairs(named, "--machine") or None}

    def load(self, case: str) -> "Model":
        from gridkoop.casefiles.load import load_case

        note_model(model := load_case(case, **self.keywords()))
        return model


def spelled_out(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` with one flag for each field of its parameter `how`, if it has that."""
    signature = inspect.signature(command)
    if "how" not in signature.parameters:
        return command
    flags = [
        inspect.Parameter(
            f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=f.type
        )
        for f in fields(CaseOptions)
    ]

    @functools.wraps(command)
    def bundling(**given: Any) -> None:
        how = CaseOptions(**{flag.name: given.pop(flag.name) for flag in flags})
        command(**given, how=how)

    parameters = [
        new
        for old in signature.parameters.values()
        for new in (flags if old.name == "how" else [old])
    ]
    bundling.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    bundling.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return bundling
