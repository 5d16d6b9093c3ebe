"""Add damping to Kundur's inter-area mode, by state feedback on the voltage references."""

import numpy as np
from scipy import linalg, signal

import gridkoop as gk

STEP, LIMIT = 0.02, 0.05  # s, and pu of voltage


def inter_area_damping(eigenvalues):
    """Return the least damping in per cent among the modes from 0.4 to 0.8 Hz."""
    near = eigenvalues[np.abs(eigenvalues.imag / (2 * np.pi) - 0.6) < 0.2]
    return float(np.min(-100 * near.real / np.abs(near)))


def main():
    case = gk.load_case("kundur-detailed")
    case = case.tuned({name: 0 for name in case.parameters() if name.startswith("STAB1.K_T")})
    model = case.with_inputs(["vref_*"])
    system = model.state_space()
    a, b, *_ = signal.cont2discrete((system.A, system.B, system.C, system.D), STEP)

    # Only the differences between the speeds are weighed, so the common frequency is left alone.
    speeds = np.eye(len(a))[model.speeds]
    apart = speeds - speeds.mean(axis=0)
    effort, a_slow = 300 * np.eye(b.shape[1]), 0.9999 * a  # the common angle has no restoring force
    cost = linalg.solve_discrete_are(a_slow, b, apart.T @ apart, effort)
    gain = np.linalg.solve(effort + b.T @ cost @ b, b.T @ cost @ a_slow)

    def controller(t, x):
        return np.clip(-gain @ (x - model.equilibrium), -LIMIT, LIMIT)

    closed = np.log(np.linalg.eigvals(a - b @ gain) + 0j) / STEP
    found = {}
    for name, values, feedback in (
        ("no stabilisers", case.eigenvalues(), None),
        ("state feedback", closed, controller),
    ):
        run = gk.simulate(model, 10, STEP, fault=gk.Fault(8, 0.1, 0.05), controller=feedback)
        swing = np.ptp(run.window(7, 10).columns(["omega_1", "omega_3"]) @ [1, -1])
        found[name] = inter_area_damping(values), swing
        print(f"{name}: {found[name][0]:.1f} % damping, and a swing of {swing:.4f} rad/s after 7 s")
    return found


if __name__ == "__main__":
    main()
