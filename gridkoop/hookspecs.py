"""The hooks. Each returns a mapping from a name to a factory or a class.

The first line of a factory's docstring is its summary in `gridkoop list`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pluggy

hookspec = pluggy.HookspecMarker("gridkoop")
hookimpl = pluggy.HookimplMarker("gridkoop")

Factories = Mapping[str, Callable[..., Any]]


@hookspec
def gridkoop_cases() -> Factories | None:
    """Provide models: `factory(**options) -> Model`."""


@hookspec
def gridkoop_machines() -> Factories | None:
    """Provide generator models: `factory(**options) -> Machine`."""


@hookspec
def gridkoop_dictionaries() -> Factories | None:
    """Provide observable families: `factory(model, **options) -> Dictionary`."""


@hookspec
def gridkoop_estimators() -> Factories | None:
    """Provide estimators: `factory(data, **options) -> Operator | VectorField`."""


@hookspec
def gridkoop_readers() -> Factories | None:
    """Provide file formats: `factory(path) -> DataFrame`, or None for another format's file."""


@hookspec
def gridkoop_functions() -> Factories | None:
    """Teach the lifting elementary functions: `factory() -> Elementary`."""
