"""A function dictionary in a saved model: its plugin's name, and its fitted attributes as arrays.

No code and no class is stored. The plugin's factory makes a new object, and the arrays are put
back into it. A few stored values of the observables then show whether it is the same function.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gridkoop.koopman.functions import FunctionDictionary, Origin, is_transformer
from gridkoop.koopman.signals import Signals
from gridkoop.koopman.state_space import StateSpace
from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError
from gridkoop.support.registry import describe, registry

_DEEPEST, _CHECKED = 10, 8
Place = list[str | int]


def packed(
    dictionary: FunctionDictionary, states: FloatArray
) -> tuple[dict[str, Any], dict[str, FloatArray]]:
    """Return the header's entry and the arrays, or refuse what they would not bring back."""
    if (origin := dictionary.origin) is None:
        raise GridkoopError(
            "A saved model holds no code, so it cannot hold this dictionary's function. Register "
            "a factory that returns the function, and make the dictionary by that name."
        )
    arrays = {"function_states": states[:_CHECKED]}
    arrays["function_values"] = dictionary.values(arrays["function_states"])
    attributes = []
    for place, value in _leaves(dictionary.source, []) if is_transformer(dictionary.source) else ():
        if isinstance(value, np.ndarray | np.generic):
            arrays[key := f"function_{len(arrays)}"] = np.ravel(value).astype(float)
            value = {"array": key, "type": value.dtype.name, "shape": value.shape}
        attributes.append([place, value])
    entry: dict[str, Any] = {
        "name": origin.name,
        "plugin": origin.plugin,
        "options": dict(origin.options),
    }
    entry |= {"attributes": attributes}
    try:
        if not all(map(_is_plain, origin.options.values())):
            raise GridkoopError("Its options must be numbers or text.")
        unpacked(entry, arrays.__getitem__, dictionary.space, dictionary.names)
    except GridkoopError as error:
        raise GridkoopError(
            f"This model cannot be saved, because names and arrays would not bring back its "
            f"dictionary. {error}"
        ) from None
    return entry, arrays


def unpacked(
    entry: dict[str, Any], array: Callable[[str], FloatArray], space: StateSpace, names: list[str]
) -> FunctionDictionary:
    origin = Origin(str(entry["name"]), str(entry["plugin"]), dict(entry["options"]))
    if (found := registry().entries["dictionaries"].get(origin.name)) is None:
        raise GridkoopError(
            f"The model uses the dictionary '{origin.name}' of plugin '{origin.plugin}'. Load "
            "that plugin first."
        )
    made = found.make(object, Signals.like(space), **origin.options)
    source = made.source if isinstance(made, FunctionDictionary) else made
    dictionary = replace(FunctionDictionary.of(space, source, names, origin), ready=True)
    try:
        if entry["attributes"]:
            dictionary = dictionary.with_own_source()
        for place, value in entry["attributes"]:
            if isinstance(value, dict):
                if np.dtype(value["type"]).kind not in "biuf":
                    raise ValueError("an attribute is not a number")
                value = array(value["array"]).astype(value["type"]).reshape(value["shape"])[()]
            _put(dictionary.source, place, value)
    except (AttributeError, LookupError, TypeError) as error:
        raise GridkoopError(f"{dictionary.owner} has changed: {describe(error)}") from None
    now, then = dictionary.values(array("function_states")), array("function_values")
    if not np.allclose(now, then, rtol=1e-6, atol=1e-9 * np.abs(then).max()):
        raise GridkoopError(
            f"{dictionary.owner} gives other observables when it is made again. It may have "
            "changed, or use random numbers with no seed."
        )
    return dictionary


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _leaves(thing: Any, place: Place) -> Iterator[tuple[Place, Any]]:
    """Yield the numbers, texts and numeric arrays inside an object, each with its place."""
    if isinstance(thing, np.ndarray | np.generic):
        if thing.dtype.kind in "biuf":
            yield place, thing
    elif _is_plain(thing):
        yield place, thing
    elif not callable(thing) or is_transformer(thing):
        parts = thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})
        for key, part in enumerate(thing) if isinstance(thing, list | tuple) else parts.items():
            if type(key) in (str, int) and len(place) < _DEEPEST:
                yield from _leaves(part, [*place, key])


def _put(thing: Any, place: Place, value: Any) -> None:
    """Set one of `_leaves`. One whose holder the factory does not make is passed over."""
    for depth, key in enumerate(place):
        if callable(thing) and not is_transformer(thing):
            return
        holder = (
            thing if isinstance(thing, list | tuple | dict) else getattr(thing, "__dict__", None)
        )
        if depth == len(place) - 1 and isinstance(holder, dict):
            if not (_is_plain(holder.get(key)) and _same(holder.get(key), value) and key in holder):
                holder[key] = value
        elif depth == len(place) - 1 and isinstance(holder, list):
            holder[int(key) : int(key) + 1] = [value]
        elif isinstance(holder, dict) and key not in holder:
            following = place[depth + 1]
            thing = holder[key] = [] if isinstance(following, int) else {}
        elif isinstance(holder, dict) or (holder is not None and key in range(len(holder))):
            thing = holder[key]  # type: ignore[index]
        else:
            return


def _same(own: Any, stored: Any) -> bool:
    """JSON has no tuples, so a setting that is unchanged keeps its own type."""
    return _is_plain(stored) and (list(own) if isinstance(own, tuple) else own) == stored
