"""Lifting a system of coupled swing equations."""

import itertools
import time

import sympy
from meter import measured, serve


def swing(count, angles, speeds):
    """Return the equations of `count` machines, all coupled, with lossy lines."""
    rates = dict(zip(angles, speeds, strict=True)) | {speed: 1 - speed / 2 for speed in speeds}
    for i, j in itertools.permutations(range(count), 2):
        gap = angles[i] - angles[j]
        rates[speeds[i]] -= (3 + i + j) * sympy.sin(gap) + sympy.cos(gap) / (2 + i + j)
    return rates


def gridkoop(folder, count):
    import gridkoop as gk

    n = int(count)
    equations, lift = swing(n, sympy.symbols(f"d:{n}"), sympy.symbols(f"w:{n}")), gk.lift

    def work():
        lifted = lift(equations)
        return len(lifted.equations) - 2 * n

    variables, figures = measured(work, sympy.core.cache.clear_cache)
    return figures | {"variables": variables}


def qbee(folder, count):
    import qbee

    n = int(count)
    angles, speeds = (
        qbee.functions(", ".join(f"{letter}{k}" for k in range(n))) for letter in "dw"
    )
    equations = list(swing(n, angles, speeds).items())
    start = time.perf_counter()
    result = qbee.polynomialize(equations)
    seconds = time.perf_counter() - start
    return {"first_s": seconds, "warm_s": seconds, "variables": len(result.equations) - 2 * n}


def case(folder, name):
    import gridkoop as gk

    model = gk.load_case(folder / f"{name}.toml" if name.startswith("case") else name)
    size, figures = measured(lambda: len(gk.dictionary("lie", model)), sympy.core.cache.clear_cache)
    return figures | {
        "observables": size,
        "pairs": len(model.angles) * (len(model.angles) - 1) // 2,
    }


if __name__ == "__main__":
    serve({f.__name__: f for f in (gridkoop, qbee, case)})
