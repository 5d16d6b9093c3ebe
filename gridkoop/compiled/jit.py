"""The one way in which gridkoop compiles a function."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

from gridkoop.compiled.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Numba's cache notices changes only in a function's own file, and kernels take code from these.
_SHARED = ("opcodes", "vectors", "linear_maps", "fixed_point", "kernels", "cache")
_EDITION = hashlib.sha256(
    b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in _SHARED)
).hexdigest()[:8]


def kernel(function: F, **more: bool) -> F:
    """Compile `function` on first use, cached on disk, free of the GIL, with IEEE division."""
    options = {"nogil": True, "error_model": "numpy", **more}
    function.__qualname__ += f"_{_EDITION}"
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no writable folder for the cache
        compiled._cache = KernelCache(function)
    return cast(F, compiled)


def lean_kernel(function: F) -> F:
    """Compile a `kernel` that allocates nothing. It is spared counting references to its arrays,
    which would cost more than its arithmetic.
    """
    return kernel(function, _nrt=False)


def _call_address(_context: Any, _address: Any, _argument: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()]).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), [arguments[1]])

    return numba.float64(numba.uint64, numba.float64), generate


# Calls the C function double(double) at an address. As the address is data, kernels stay cacheable.
call_address: Callable[[Any, float], float] = intrinsic(_call_address)
