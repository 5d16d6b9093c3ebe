"""What every public function does with a misspelt keyword, or when memory runs out."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from gridkoop.support.errors import KeywordError, OutOfMemoryError, unknown

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Turn an unknown keyword and a lack of memory into one clear error each."""
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    known = [name for name in parameters if name != "self"]
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for keyword in () if takes_any else keywords:
            if keyword not in parameters:
                raise KeywordError(str(unknown(f"keyword of {owner}:", keyword, known)))
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            raise OutOfMemoryError.of(error) from None

    return guarded
