"""The observables of each device, from the lifting of its own equations."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy

from gridkoop.compiled.program import Program, assemble
from gridkoop.devices.device_type import DeviceType
from gridkoop.devices.diagram import port_symbol
from gridkoop.devices.open_plant import PHASORS, OpenPlant, open_plant
from gridkoop.devices.plant import Plant
from gridkoop.koopman.equations import as_factor, weighted_sum
from gridkoop.lifting.polynomialize import Polynomialization
from gridkoop.support.arrays import FloatArray

_LANES = 32


@dataclass(frozen=True)
class DeviceTerms:
    """A device in polynomial form: each of its states' derivatives and of its signals is a sum of
    `terms`, with coefficients that are expressions in its parameters.
    """

    terms: list[sympy.Expr]
    sums: dict[str, dict[int, sympy.Expr]]


@functools.cache
def device_terms(device: DeviceType) -> DeviceTerms:
    """Lift a device, with the signals that it reads as inputs."""
    forms = device.derivatives | {f"@{name}": e for name, e in device.signals.items()}
    moving = [*device.derivatives, *(f"@{name}" for name in device.ports), "@id", "@iq"]
    ring = Polynomialization(
        dict.fromkeys(map(sympy.Symbol, moving), sympy.S.Zero), list(forms.values())
    )
    own = [(k,) for k in range(len(device.derivatives))]
    position = {
        m: k for k, m in enumerate(dict.fromkeys([*own, *(m for form in ring.forms for m in form)]))
    }
    sums = {
        name: {position[monomial]: sympy.sympify(value) for monomial, value in form.items()}
        for name, form in zip(forms, ring.forms, strict=True)
    }
    return DeviceTerms([ring.expression({monomial: 1}) for monomial in position], sums)


@functools.cache
def term_labels(device: DeviceType) -> list[str]:
    slack = {sympy.Symbol(name): 0 for limit in device.limits for name in limit.slack}
    texts = (
        sympy.sstr(term.xreplace(slack), full_prec=False) for term in device_terms(device).terms
    )
    return [text.replace("@", "") for text in texts]


@functools.cache
def _term_program(opened: OpenPlant) -> Program:
    terms = [term for device in opened.kind.devices for term in device_terms(device).terms]
    return assemble(opened.recorded(terms), _LANES, steady=len(opened.constants))


def term_values(plant: Plant, states: FloatArray, phasors: FloatArray) -> FloatArray:
    """Return a plant's observables at its `states`, and `phasors` on its own base."""
    opened = open_plant(plant.plant_type, "measured")
    held = np.tile([plant.values[name] for name in opened.set_points], (len(states), 1))
    program = _term_program(opened).with_constants(
        opened.moving, opened.constant_values(plant.values)
    )
    return program(np.hstack([states, held, phasors]))


def terms_at_rest(plant: Plant) -> FloatArray:
    states = [[plant.values[name] for name in plant.plant_type.states]]
    phasors = [[plant.values[name] for name in PHASORS]]
    return np.asarray(term_values(plant, np.array(states), np.array(phasors))[0])


def plant_equations(plant: Plant, named: Callable[[str], str], digits: int) -> dict[str, str]:
    """Return each derivative and each signal of a plant as a sum of its terms.

    `named` gives the grid's name for a state or a signal of this plant.
    """
    kind, texts = plant.plant_type, {}
    meaning = {sympy.Symbol(name): sympy.Float(plant.values[name], 17) for name in kind.constants}
    meaning |= {port_symbol(name): meaning[sympy.Symbol(name)] for name in kind.held}
    meaning |= {sympy.Symbol(name): sympy.Symbol(named(name)) for name in kind.states}
    for name, giver in kind.givers.items():
        # A signal that is named as a state is written out, so that the name means the state.
        shadowed = name in kind.states
        meaning[port_symbol(name)] = (
            giver.signals[name].xreplace(meaning) if shadowed else sympy.Symbol(named(name))
        )
    for device in kind.devices:
        lifted = device_terms(device)
        factors = [as_factor(term.xreplace(meaning)) for term in lifted.terms]
        for name, parts in lifted.sums.items():
            if name in kind.states or (
                kind.givers[name[1:]] is device and name[1:] not in kind.states
            ):
                terms = ((plant.evaluated(value), factors[k]) for k, value in parts.items())
                texts[named(name.lstrip("@"))] = weighted_sum(terms, digits)
    return texts
