"""Koopman model predictive control of New England's mechanical powers, within ±20 %.

It needs the QP solver daqp: pip install daqp. The plain alternative is clipped speed feedback.
"""

import time
import warnings

import daqp
import numpy as np

import gridkoop as gk

STEP, HORIZON, SHARE = 0.05, 10, 0.2  # s, steps, and the part of each machine's power


def predictive(system, model, limits, effort=1e-3):
    """Return the controller that keeps the predicted speeds near their mean."""
    speeds = system.C[model.speeds]
    rows, count = [speeds - speeds.mean(axis=0)], len(limits)
    for _ in range(HORIZON):
        rows.append(rows[-1] @ system.A)
    # The outputs over the horizon are free·z + forced·u, with each input as a part of its limit.
    impulses = [row @ system.B * limits for row in rows]
    steps = range(HORIZON)
    free = np.vstack(rows[1:])
    forced = np.block([[impulses[abs(k - j)] * (j <= k) for j in steps] for k in steps])
    hessian, pull = forced.T @ forced + effort * np.eye(HORIZON * count), forced.T @ free
    ones, no_rows = np.ones(HORIZON * count), np.zeros((0, HORIZON * count))

    def controller(t, x):
        begun = time.perf_counter()
        x = x.copy()
        # A fault turns all machines alike, which the training runs never do, and it has no effect.
        for group in (model.angles, model.speeds):
            x[group] -= np.mean((x - model.equilibrium)[group])
        u, _, status, _ = daqp.solve(hessian, pull @ system.lift(x), no_rows, ones, -ones)
        if status < 1:
            raise RuntimeError(f"The QP solver failed with status {status}.")
        controller.seconds.append(time.perf_counter() - begun)
        return u[:count] * limits

    controller.seconds = []
    return controller


def main(buses=(16, 3, 26), dictionaries=("linear", "lie")):
    case = gk.load_case("ne39")  # its machines' data is on 100 MVA, as what is recorded is
    model = case.with_inputs(["pm_*"])
    limits = SHARE * gk.simulate(case, 0.1, record=["pm_*"]).columns(list(model.inputs))[0]
    spread = dict(zip(model.inputs, limits, strict=True))
    runs = gk.sample(model, 200, 2.0, STEP, angle=0.5, speed=2.0, spread=spread)

    def speed_feedback(t, x):
        speeds = x[model.speeds]
        return limits * np.clip(-2 * (speeds - speeds.mean()), -1, 1)

    controllers = {"no control": None, "clipped speed feedback": speed_feedback}
    for name in dictionaries:
        with warnings.catch_warnings(action="ignore", category=gk.GridkoopWarning):
            system = gk.fit(runs, gk.dictionary(name, model)).state_space()
        controllers[f"MPC on {name}"] = predictive(system, model, limits)
    found = {}
    for name, controller in controllers.items():
        options = {"controller": controller, "control_dt": STEP} if controller else {}
        found[name] = [gk.clearing_time(model, bus, **options).seconds for bus in buses]
        slowest = max(getattr(controller, "seconds", [0]))
        print(f"{name}: {found[name]} s at buses {buses}; slowest step {1000 * slowest:.1f} ms")
    return found


if __name__ == "__main__":
    main()
