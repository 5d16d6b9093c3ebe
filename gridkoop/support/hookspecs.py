"""The hooks. Each returns a mapping from a name to a factory or a class.

The first line of a factory's docstring is its summary in `gridkoop list`.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, overload

import pluggy

hookspec = pluggy.HookspecMarker("gridkoop")
_marker = pluggy.HookimplMarker("gridkoop")
Hook = TypeVar("Hook", bound=Callable[..., Any])

Factories = Mapping[str, Callable[..., Any]]


@overload
def hookimpl(function: Hook, **options: Any) -> Hook: ...
@overload
def hookimpl(function: None = None, **options: Any) -> Callable[[Hook], Hook]: ...
def hookimpl(function: Any = None, **options: Any) -> Any:
    """Mark a plugin's function as a hook.

    Parameters
    ----------
    function : callable
        Named for its hook, such as ``gridkoop_cases``. It returns factories by name.
    **options
        Those of pluggy's own marker: specname, optionalhook, tryfirst and trylast.

    Returns
    -------
    callable
        The same function.

    Examples
    --------
    >>> import gridkoop as gk
    >>> @gk.hookimpl
    ... def gridkoop_cases():
    ...     return {"light": lambda: gk.load_case("smib").tuned({"H": 3})}
    """
    return _marker(function, **options)


@hookspec
def gridkoop_cases() -> Factories | None:
    """Provide models: `factory(**options) -> Model`."""


@hookspec
def gridkoop_machines() -> Factories | None:
    """Provide generator models: `factory(**options) -> Machine`."""


@hookspec
def gridkoop_devices() -> Factories | None:
    """Provide the models that a dyr file names: `factory() -> Device`."""


@hookspec
def gridkoop_networks() -> Factories | None:
    """Provide network formats: `factory(path) -> pandapower net`, or None for another's file."""


@hookspec
def gridkoop_dictionaries() -> Factories | None:
    """Provide observable families: `factory(model, **options) -> Dictionary`, a function of
    arrays, or an object with fit and transform.
    """


@hookspec
def gridkoop_estimators() -> Factories | None:
    """Provide estimators: `factory(data, **options) -> Operator | VectorField`."""


@hookspec
def gridkoop_readers() -> Factories | None:
    """Provide file formats: `factory(path) -> DataFrame`, or None for another format's file."""


@hookspec
def gridkoop_protocols() -> Factories | None:
    """Provide the formats of live streams: `factory()` returns an object with a `client`."""


@hookspec
def gridkoop_functions() -> Factories | None:
    """Teach the lifting elementary functions: `factory() -> Elementary`."""
