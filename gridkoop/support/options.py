"""A plugin's options, written after its name: `poly:degree=3,constant=false`."""

import contextlib
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from gridkoop.support.errors import GridkoopError, unknown

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "none": None}


def split_options(text: str) -> tuple[str, dict[str, Any]]:
    """Split `name:key=value,flag` into the name and its options. A bare key means true."""
    name, _, rest = text.partition(":")
    options = {}
    for item in filter(str.strip, rest.split(",")):
        key, equals, value = item.partition("=")
        options[key.strip()] = _literal(value.strip()) if equals else True
    return name.strip(), options


def _literal(text: str) -> object:
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return _WORDS.get(text.lower(), text)


def check_options(
    owner: str, factory: Callable[..., Any], given: int, options: Mapping[str, Any]
) -> None:
    """Refuse options that `factory` does not take after its `given` positional arguments."""
    if not options:
        return
    parameters = list(inspect.signature(factory).parameters.values())[given:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    defaults = {parameter.name: parameter.default for parameter in parameters}
    for key, value in options.items():
        if key not in defaults:
            raise unknown(f"option of {owner}:", key, defaults)
        if isinstance(defaults[key], bool):
            fits, wanted = value in (True, False), "true or false"
        elif isinstance(defaults[key], numbers.Real):
            fits, wanted = not isinstance(value, str), "a number"
        else:
            continue
        if not fits:
            raise GridkoopError(f"Option {key} of {owner} must be {wanted}, not {value!r}.")
