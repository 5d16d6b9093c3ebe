"""Independent solutions that the tests and the benchmarks hold gridkoop against."""

import numpy as np

import gridkoop as gk


def lattice(smib):
    """Return the paper's 45 training runs."""
    starts = [(d, w) for d in np.linspace(-0.5, 0.5, 5) for w in np.linspace(-1, 1, 9)]
    return [gk.simulate(smib, 0.8, 0.005, smib.equilibrium + start) for start in starts]


def extended_kalman(model, pmu, x0, std, noise):
    """Run a textbook extended Kalman filter on the true equations, with no process noise."""
    n, step = len(x0), 1e-6
    around = np.vstack([np.zeros(n), step * np.eye(n)])
    x, covariance, out = np.array(x0), np.diag(np.broadcast_to(std, n) ** 2), []
    for k, y in enumerate(pmu.x):
        if k:
            h, points = pmu.t[k] - pmu.t[k - 1], x + around
            a = model.rhs(points)
            b = model.rhs(points + h / 2 * a)
            c = model.rhs(points + h / 2 * b)
            points += h / 6 * (a + 2 * b + 2 * c + model.rhs(points + h * c))
            x, slope = points[0], (points[1:] - points[0]).T / step
            covariance = slope @ covariance @ slope.T
        seen = model.outputs(x + around)
        sense = (seen[1:] - seen[0]).T / step
        total = sense @ covariance @ sense.T + noise**2 * np.eye(len(y))
        gain = np.linalg.solve(total, sense @ covariance).T
        x, keep = x + gain @ (y - seen[0]), np.eye(n) - gain @ sense
        covariance = keep @ covariance @ keep.T + noise**2 * gain @ gain.T
        out.append(x)
    return np.array(out)


def matrix_pencil(y, dt, order):
    """Return the eigenvalues that Hua and Sarkar's matrix pencil finds in the columns of `y`."""
    length = len(y) // 3
    windows = np.lib.stride_tricks.sliding_window_view(y, length + 1, axis=0)
    basis = np.linalg.svd(windows.reshape(-1, length + 1), full_matrices=False)[2][:order].T
    shift = np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0]
    return np.log(np.linalg.eigvals(shift).astype(complex)) / dt
