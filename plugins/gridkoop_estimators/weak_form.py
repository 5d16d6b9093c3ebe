"""The generator, fitted in weak form with the structure that the lifting gives."""

from collections import defaultdict

import numpy as np

import gridkoop as gk


def structured(data: gk.TrainingData, width: float | None) -> gk.VectorField:
    """Regress each state's derivative on its own terms, or on all if the dictionary has no
    structure.
    """
    dictionary, states = data.dictionary, len(data.dictionary.space.names)
    groups: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for state, terms in enumerate(dictionary.structure or [list(range(len(dictionary)))] * states):
        if terms:
            groups[tuple(terms)].append(state)
    problems = [
        (list(terms), own, data.regression(len(terms), len(own))) for terms, own in groups.items()
    ]
    for values, derivatives in data.weak_form(width):
        for terms, own, regression in problems:
            regression.add(values[:, terms], derivatives[:, own])
    matrix = np.zeros((states, len(dictionary)))
    for terms, own, regression in problems:
        if not regression.rows:
            raise gk.GridkoopError(
                "The generator estimator needs runs of at least 7 samples in a row."
            )
        matrix[np.ix_(own, terms)] = regression.solve().T
    return gk.VectorField(matrix, tuple(regression for _, _, regression in problems))
