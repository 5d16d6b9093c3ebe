"""The linearisation of a learned model."""

import numpy as np

from gridkoop.koopman.dynamics import Dynamics
from gridkoop.support.arrays import FloatArray
from gridkoop.system.calculus import find_equilibrium, jacobian


def learned_jacobian(dynamics: Dynamics, size: FloatArray) -> FloatArray:
    """Return the Jacobian at the learned equilibrium, for data that moves each state by about
    `size`.
    """
    space = dynamics.dictionary.space
    centre = space.centre

    def drift(z: FloatArray) -> FloatArray:
        x = centre + z * size
        x[:, len(centre) - space.inputs :] = centre[len(centre) - space.inputs :]
        # With no infinite bus, a grid may settle at another speed, with all angles turning alike.
        return space.relative(dynamics(x) if dynamics.continuous else dynamics(x) - x) / size

    # The cutoff leaves the common angle alone: only noise gives it a restoring force.
    n = len(centre) - space.inputs
    found = find_equilibrium(lambda z: drift(z)[:, :n], np.zeros(len(centre)), cutoff=1e-4)[0]
    point = centre + size * (found if np.abs(found).max() < 3 else 0)
    return jacobian(dynamics, point, size)
