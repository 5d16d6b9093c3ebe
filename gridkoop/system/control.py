"""Feedback on a model's inputs: a sampled controller, and the matrices to design one with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridkoop.support.arrays import FloatArray
from gridkoop.support.errors import GridkoopError, listing, positive, within_limit
from gridkoop.system.trajectory import as_numbers
from gridkoop.system.variables import Variables

#: From the time in s and the states, the value of each input.
Controller = Callable[[float, FloatArray], ArrayLike]
_MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class Control:
    """A `controller` that is asked every `dt` from time 0, and whose answer is held."""

    controller: Controller
    dt: float
    names: list[str]

    @staticmethod
    def of(model: Variables, controller: Controller | None, dt: float | None) -> "Control | None":
        if controller is None:
            if dt is not None:
                raise GridkoopError("control_dt goes with a controller.")
            return None
        if not callable(controller):
            raise GridkoopError("A controller is a function of the time and the states.")
        if not model.inputs:
            raise GridkoopError(
                f"{model.name} has no inputs for a controller. On a grid, use with_inputs."
            )
        if dt is None:
            raise GridkoopError("A controller needs control_dt, its sampling step in s.")
        return Control(controller, positive("control_dt", dt), list(model.inputs))

    def instants(self, duration: float) -> FloatArray:
        within_limit("Too many steps of the controller", duration / self.dt, _MOST_STEPS)
        return np.round(self.dt * np.arange(np.ceil(duration / self.dt - 1e-9)), 12)

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        u = as_numbers(self.controller(float(t), x.copy()), "The controller's values").ravel()
        if u.shape != (len(self.names),) or not np.isfinite(u).all():
            raise GridkoopError(
                f"At {t:.6g} s the controller returned {listing(u, 4) or 'nothing'}. It must "
                f"return one finite number for each input: {listing(self.names, 6)}."
            )
        return u


def linear_system(
    a: FloatArray,
    b: FloatArray,
    c: FloatArray,
    dt: float | None,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Any:
    """Return a `scipy.signal.StateSpace` with no feedthrough, and with its signals' names."""
    from scipy import signal

    if not inputs:
        raise GridkoopError(
            "A state-space model needs inputs. On a grid, choose some with with_inputs."
        )
    timing = {} if dt is None else {"dt": dt}
    system = signal.StateSpace(a, b, c, np.zeros((len(c), len(inputs))), **timing)
    system.input_names, system.output_names = list(inputs), list(outputs)
    return system
