"""Finding plugins, and keeping a faulty one from harming the rest."""

import difflib
import functools
import inspect
import re
import sys
import threading
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import pluggy

from gridkoop.support import hookspecs
from gridkoop.support.errors import (
    GridkoopError,
    GridkoopWarning,
    OutOfMemoryError,
    PluginError,
    unknown,
    warn,
)
from gridkoop.support.files import existing_file
from gridkoop.support.options import check_options, split_options

KINDS = {
    "cases": "case",
    "networks": "network format",
    "machines": "machine",
    "devices": "device",
    "dictionaries": "dictionary",
    "estimators": "estimator",
    "readers": "reader",
    "protocols": "protocol",
    "functions": "function",
}
_HOOKS = [f"gridkoop_{kind}" for kind in KINDS]
_MAX_PLUGIN_BYTES = 10_000_000


@dataclass(frozen=True)
class Entry:
    """One named thing that a plugin provides."""

    kind: str
    name: str
    plugin: str
    factory: Callable[..., Any]
    #: Where formats are tried in turn, -1 is for pluggy's tryfirst and 1 for its trylast.
    turn: int = 0

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.factory) or "").partition("\n")[0]

    def make(self, expected: type | tuple[type, ...], /, *arguments: Any, **options: Any) -> Any:
        """Call the factory. Whatever goes wrong inside it is reported under the plugin's name."""
        owner = f"{KINDS[self.kind]} '{self.name}'"
        check_options(owner, self.factory, len(arguments), options)
        try:
            made = self.factory(*arguments, **options)
        except (GridkoopError, GridkoopWarning):
            raise
        except MemoryError as error:
            raise OutOfMemoryError.of(error) from None
        except Exception as error:
            raise PluginError(
                f"The {owner} of plugin '{self.plugin}' failed: {describe(error)}"
            ) from error
        if not isinstance(made, expected):
            kinds = expected if isinstance(expected, tuple) else (expected,)
            raise PluginError(
                f"The {owner} of plugin '{self.plugin}' returned {type(made).__name__}, "
                f"not {' or '.join(kind.__name__ for kind in kinds)}."
            )
        return made


class Registry:
    """Everything that the loaded plugins provide, and what was wrong with any of them."""

    def __init__(self) -> None:
        self.entries: dict[str, dict[str, Entry]] = {kind: {} for kind in KINDS}
        self.problems: list[str] = []
        #: Plugins given as files, which a worker process must load for itself.
        self.files: tuple[str, ...] = ()
        self._manager = pluggy.PluginManager("gridkoop")
        self._manager.add_hookspecs(hookspecs)

    def discover(self) -> None:
        """Load the installed plugins, the bundled ones first so that they keep their names."""
        points = sorted(
            entry_points(group="gridkoop"),
            key=lambda point: (point.dist is None or point.dist.name != "gridkoop", point.name),
        )
        for point in points:
            taken = self._manager.has_plugin(point.name)
            self.load(f"{point.name} ({point.value})" if taken else point.name, point.load)

    def load(self, name: str, importer: Callable[[], object]) -> list[str]:
        """Import one plugin, in place of any of that name, and return its problems."""
        try:
            plugin = importer()
        except (Exception, SystemExit) as error:
            faults = [f"failed to import: {describe(error)}"]
        else:
            self.remove(name)
            faults = self._add(name, plugin)
        problems = [f"Plugin '{name}' {fault}" for fault in faults]
        self.problems += problems
        return problems

    def remove(self, name: str) -> None:
        if self._manager.has_plugin(name):
            self._manager.unregister(name=name)
        for kind, entries in self.entries.items():
            self.entries[kind] = {key: e for key, e in entries.items() if e.plugin != name}

    def find(self, kind: str, text: str) -> tuple[Entry, dict[str, Any]]:
        """Return the entry that `name` or `name:options` stands for, and the options."""
        if not isinstance(text, str):
            raise GridkoopError(f"A {KINDS[kind]} is chosen by name, not by {type(text).__name__}.")
        name, options = split_options(text)
        if name not in self.entries[kind]:
            raise unknown(KINDS[kind], name, self.entries[kind], "See: gridkoop list")
        return self.entries[kind][name], options

    def _add(self, name: str, plugin: object) -> list[str]:
        try:
            self._manager.register(plugin, name)
        except (pluggy.PluginValidationError, ValueError) as error:
            self.remove(name)
            return [f"cannot be registered: {' '.join(str(error).split())}"]
        callers = self._manager.get_hookcallers(plugin) or []
        faults = [
            f"defines {attribute} without the @gridkoop.hookimpl decorator."
            for attribute in _HOOKS
            if hasattr(plugin, attribute) and attribute not in {caller.name for caller in callers}
        ]
        for caller in callers:
            if caller.name not in _HOOKS:
                nearest = difflib.get_close_matches(caller.name, _HOOKS, n=1, cutoff=0)[0]
                faults.append(f"has an unknown hook {caller.name}. Did you mean {nearest}?")
                continue
            # One at a time: a joint call would let one plugin's exception hide all the others.
            for implementation in caller.get_hookimpls():
                if implementation.plugin is plugin:
                    turn = implementation.trylast - implementation.tryfirst
                    faults += self._collect(name, caller.name, implementation.function, turn)
        return faults if callers or faults else ["implements no hook."]

    def _collect(
        self, plugin: str, hook: str, function: Callable[[], object], turn: int
    ) -> list[str]:
        try:
            provided = function()
        except (Exception, SystemExit) as error:
            return [f"failed in {hook}: {describe(error)}"]
        if not isinstance(provided, Mapping):
            return [
                f"returned {type(provided).__name__} from {hook}, "
                "not a mapping from names to factories."
            ]
        kind = hook.removeprefix("gridkoop_")
        faults = []
        for name, factory in provided.items():
            if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
                faults.append(f"gives the name {name!r} in {hook}; use letters, digits, - and _.")
            elif not callable(factory):
                faults.append(f"gives {type(factory).__name__} for '{name}' in {hook}: no factory.")
            elif taken := self.entries[kind].get(name):
                faults.append(
                    f"claims the {KINDS[kind]} name '{name}', which plugin '{taken.plugin}' keeps."
                )
            else:
                self.entries[kind][name] = Entry(kind, name, plugin, factory, turn)
        return faults


def describe(error: BaseException) -> str:
    """Word an exception for a message that has no traceback."""
    error = OutOfMemoryError.of(error) if isinstance(error, MemoryError) else error
    return str(error) if isinstance(error, GridkoopError) else f"{type(error).__name__}: {error}"


_registry: Registry | None = None
#: Held while plugins load, so that no other thread sees only some of them.
loading = threading.RLock()


def registry() -> Registry:
    """Return the process's registry; the first call loads the installed plugins."""
    global _registry
    with loading:
        if _registry is None:
            # Assigned before discovery: a plugin may use gridkoop while it is being imported.
            _registry = Registry()
            _registry.discover()
            for problem in _registry.problems:
                warn(problem)
        return _registry


def register(
    plugin: object = None, name: str | None = None, **provided: hookspecs.Factories
) -> str:
    """Register a plugin at run time.

    Registering a name again replaces the earlier plugin, so a notebook cell can be run twice. A
    faulty plugin is reported by a `GridkoopWarning`.

    Parameters
    ----------
    plugin : module, object or path, optional
        Something with hooks, or a Python file.
    name : str, optional
        What messages call it.
    **provided : mapping of str to callable
        In the plugin's place, factories by name under cases, networks, machines, devices,
        dictionaries, estimators, readers, protocols or functions.

    Returns
    -------
    str
        The plugin's name.

    Examples
    --------
    >>> import gridkoop as gk
    >>> gk.register(cases={"mine": lambda: gk.load_case("smib").tuned({"H": 3})})
    'registered mine'
    """
    if (plugin is None) == (not provided):
        raise GridkoopError("Give register() a plugin, or keywords such as dictionaries={...}.")
    importer: Callable[[], object] = functools.partial(_as_plugin, plugin, provided)
    if isinstance(plugin, str | Path):
        file = existing_file(plugin, _MAX_PLUGIN_BYTES)
        name, importer = name or str(file), functools.partial(_import_file, file)
    elif provided:
        names = [str(key) for p in provided.values() if isinstance(p, Mapping) for key in p]
        name = name or f"registered {', '.join(names)}"
    name = name or str(getattr(plugin, "__name__", type(plugin).__name__))
    with loading:
        problems = registry().load(name, importer)
        if isinstance(plugin, str | Path) and not problems:
            registry().files = tuple(
                dict.fromkeys([*registry().files, str(Path(plugin).resolve())])
            )
    for problem in problems:
        warn(problem)
    return name


def _as_plugin(plugin: object, provided: Mapping[str, object]) -> object:
    if provided:
        plugin = types.ModuleType("registered")
        for kind, factories in provided.items():
            setattr(plugin, f"gridkoop_{kind}", hookspecs.hookimpl(lambda made=factories: made))
    return plugin() if isinstance(plugin, type) else plugin


def _import_file(file: Path) -> types.ModuleType:
    # The prefix keeps a file named like a library (signal.py) from standing in for it.
    name = f"_gridkoop_plugin_{file.stem}"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(file)
    # Its neighbours come last on the path, so none of them stands in for a library either.
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    SourceFileLoader(name, str(file)).exec_module(module)
    return module
