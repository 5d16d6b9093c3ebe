"""Verdicts on tripped machines, and on a machine alone."""

import numpy as np
import pytest

import gridkoop as gk

T = np.arange(0, 30, 0.01)
DRIFT = 5.9 * (1 - np.exp(-np.maximum(T - 1, 0) / 5))
SWING = 0.1 * np.exp(-0.5 * T) * np.sin(5.6 * T)


def _as_a_file(run):
    return gk.Trajectory(run.t, run.x, run.names)


@pytest.mark.parametrize("shown", [lambda run: run, _as_a_file], ids=["run", "file"])
@pytest.mark.parametrize("before", [[], [gk.Fault(8, 0.2, 0.05)]], ids=["at rest", "swinging"])
def test_a_tripped_machine_s_held_angle_does_not_count(case, shown, before):
    run = gk.simulate(case("wscc9"), 10, events=[*before, gk.GeneratorTrip(3, 1.0)])
    assert np.ptp(run.x[-1, :3]) > np.pi
    assert gk.assess(shown(run)).verdict == "stable"


def test_machines_that_slip_together_against_a_constant_angle_are_unstable(smib):
    run = gk.simulate(smib, 2, 0.005, x0=[0.5, 20])
    angles = np.column_stack([run.x[:, 0], run.x[:, 0] + 0.1, 0 * run.t + 0.2])
    names = ["delta_1", "delta_2", "delta_3"]
    assert gk.assess(gk.Trajectory(run.t, angles, names)).verdict == "unstable"
    early = np.maximum.accumulate(run.x[:, 0]) < 5
    found = gk.assess(gk.Trajectory(run.t[early], angles[early], names))
    assert found.verdict == "undetermined"
    assert "delta_3, which never moves" in found.reason


def test_a_lone_machine_is_judged_against_the_buses():
    buses = np.angle(np.exp(1j * np.column_stack([0.84 + DRIFT, 0.05 + DRIFT])))
    names = ["gen-ang-34", "bus-34-ang", "bus-30-ang"]
    for own, verdict in ((SWING, "stable"), (np.maximum(T - 20, 0), "unstable")):
        assert (
            gk.assess(gk.Trajectory(T, np.column_stack([1.47 + DRIFT + own, buses]), names)).verdict
            == verdict
        )


def test_an_angle_that_drifts_with_the_grid_s_frequency_is_in_step():
    columns = np.column_stack([0.5 + DRIFT + SWING, 50 + np.gradient(DRIFT, T) / (2 * np.pi)])
    found = gk.assess(gk.Trajectory(T, columns, ["delta [rad]", "bus frequency [Hz]"]))
    assert found.verdict == "stable"


def test_a_terminal_that_slips_with_its_machine_does_not_hide_that(smib):
    run = gk.simulate(smib, 2, 0.005, x0=[0.5, 20])
    columns = np.column_stack([run.x[:, 0], run.x[:, 0] - 0.5 * np.sin(run.x[:, 0])])
    assert (
        gk.assess(gk.Trajectory(run.t, columns, ["delta [rad]", "bus angle [rad]"])).verdict
        == "unstable"
    )
