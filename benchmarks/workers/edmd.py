"""EDMD with monomials: lift, fit, eigenvalues. And re-lifted prediction."""

import itertools
import warnings

import numpy as np
from meter import measured, serve

DT, STEPS = 0.005, 10_000


def _figures(work, operator, runs, degree):
    """`operator` maps the result to its eigenvalues and to K, for monomials in rising degree."""
    result, figures = measured(work)
    values, matrix = operator(result)
    x = runs[:45]
    terms = [
        c
        for d in range(degree + 1)
        for c in itertools.combinations_with_replacement(range(x.shape[2]), d)
    ]
    lifted = np.stack([x[..., list(term)].prod(axis=-1) for term in terms], axis=-1)
    residual = np.linalg.norm(lifted[:, 1:] - lifted[:, :-1] @ matrix.T) / np.linalg.norm(
        lifted[:, 1:]
    )
    return figures | {
        "residual": float(residual),
        "eigenvalues": [np.real(values), np.imag(values)],
    }


def _constant_first(matrix, at):
    order = [at, *(k for k in range(len(matrix)) if k != at)]
    return matrix[np.ix_(order, order)]


def _monomials(degree):
    from sklearn.preprocessing import PolynomialFeatures

    return PolynomialFeatures(degree)


def _ours(runs, degree):
    import gridkoop as gk

    names, t = [f"x{k}" for k in range(runs.shape[2])], DT * np.arange(runs.shape[1])
    data = [gk.Trajectory(t, run, names) for run in runs]
    return lambda: gk.fit(data, gk.dictionary("poly", data[0], degree=degree))


def gridkoop(runs, degree):
    fit = _ours(runs, degree)

    def work():
        koopman = fit()
        return np.exp(koopman.eigenvalues * DT), koopman

    return work, lambda r: (r[0], _constant_first(r[1].operator, runs.shape[2]))


def kooplearn(runs, degree):
    from kooplearn.linear_model import Ridge

    # It takes one trajectory; interleaved, and with that lag, no pair spans two runs.
    flat = runs.transpose(1, 0, 2).reshape(-1, runs.shape[2])

    def work():
        lifted = _monomials(degree).fit_transform(flat)
        model = Ridge(
            lifted.shape[1],
            lag_time=len(runs),
            reduced_rank=False,
            alpha=0.0,
            eigen_solver="dense",
            copy_X=False,
        ).fit(lifted)
        return model.eig(), model.estimator_.T

    return work, lambda result: result


def _pykoop_fit(runs, degree):
    import pykoop

    rows = np.column_stack(
        [np.repeat(np.arange(len(runs)), runs.shape[1]), runs.reshape(-1, runs.shape[2])]
    )
    lifting = [
        ("poly", pykoop.PolynomialLiftingFn(order=degree)),
        ("one", pykoop.ConstantLiftingFn()),
    ]
    return lambda: pykoop.KoopmanPipeline(lifting, pykoop.Edmd()).fit(rows, episode_feature=True)


def pykoop(runs, degree):
    fit = _pykoop_fit(runs, degree)

    def work():
        matrix = fit().regressor_.coef_.T
        return np.linalg.eigvals(matrix), matrix

    return work, lambda r: (r[0], _constant_first(r[1], len(r[1]) - 1))


def pydmd(runs, degree):
    from pydmd import DMD

    def work():
        lifted = (
            _monomials(degree)
            .fit_transform(runs.reshape(-1, runs.shape[2]))
            .reshape(*runs.shape[:2], -1)
        )
        now, later = (
            part.reshape(-1, lifted.shape[2]).T for part in (lifted[:, :-1], lifted[:, 1:])
        )
        model = DMD(svd_rank=-1).fit(now, later)
        return model.eigs, model.modes

    return work, lambda r: (r[0], (r[1] * r[0] @ np.linalg.pinv(r[1])).real)


def datafold(runs, degree):
    from datafold import EDMD, DMDStandard, TSCDataFrame, TSCPolynomialFeatures

    data = TSCDataFrame.from_tensor(runs, feature_names=[f"x{k}" for k in range(runs.shape[2])])

    def work():
        steps = [
            (
                "poly",
                TSCPolynomialFeatures(degree=degree, include_bias=True, include_first_order=True),
            )
        ]
        model = EDMD(steps, DMDStandard(), include_id_state=False).fit(data)
        return model.dmd_model.eigenvalues_, model.dmd_model.eigenvectors_right_

    return work, lambda r: (r[0], (r[1] * r[0] @ np.linalg.pinv(r[1])).real)


def fit(folder, tool, count, degree):
    runs = np.load(folder / "runs.npy")[: int(count)]
    tools = {f.__name__: f for f in (gridkoop, kooplearn, pykoop, pydmd, datafold)}
    return _figures(*tools[tool](runs, int(degree)), runs, int(degree))


def products(folder, count, observables):
    """The two matrix products of plain EDMD, on as many numbers."""
    rows = int(count) * (np.load(folder / "runs.npy").shape[1] - 1)
    now, later = np.random.default_rng(0).random((2, rows, int(observables)))
    return measured(lambda: (now.T @ now, now.T @ later))[1]


def predict(folder, tool):
    runs = np.load(folder / "runs.npy")[:450]
    start = 0.2 * runs[0, 0]
    if tool == "gridkoop":
        model = _ours(runs, 2)()
        x, figures = measured(lambda: model.predict(start, STEPS * DT).x)
    else:
        model = _pykoop_fit(runs, 2)()
        first, inputs = np.r_[0, start][None], np.zeros((STEPS + 1, 1))
        x, figures = measured(
            lambda: model.predict_trajectory(first, inputs, relift_state=True)[:, 1:]
        )
    return figures | {"x": x[::20]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"fit": fit, "products": products, "predict": predict})
