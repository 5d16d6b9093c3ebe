"""Runs side by side give what each gives alone, and what mathematics says."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import gridkoop as gk
from gridkoop.compiled.flow import follow
from gridkoop.compiled.program import assemble
from gridkoop.compiled.tape import record
from gridkoop.network.solver import Network
from gridkoop.stability.criterion import Criterion
from gridkoop.stability.trial import Trial

X = sympy.Symbol("x")


@given(
    st.lists(st.floats(-20, 20) | st.floats(-1e12, 1e12), min_size=1), st.sampled_from([1, 5, 32])
)
def test_sines_by_vectors_are_the_library_s(angles, lanes):
    x = np.array(angles)[:, None]
    found = assemble(record([X], [sympy.sin(X), sympy.cos(X)]), lanes)(x)
    assert found == pytest.approx(np.hstack([np.sin(x), np.cos(x)]), abs=1e-15, rel=0)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loads", ["impedance", "current"])
def test_a_run_does_not_depend_on_those_beside_it(loads, sparse, monkeypatch):
    monkeypatch.setattr(Network, "prefers_sparse", sparse)
    model = gk.load_case("kundur-detailed", loads=loads)

    def ends(starts, seconds):
        flows = follow(model.program, starts, seconds, model.scale, model.watch, np.pi, 1e-11)
        return [flow.stopped is None for flow in flows], np.array([flow.last for flow in flows])

    random = np.random.default_rng(0)
    starts, seconds = np.tile(model.equilibrium, (7, 1)), random.uniform(0.2, 1, 7)
    starts[:, model.speeds] += random.normal(size=(7, 4))
    starts[2, model.speeds[0]] += 40
    stable, together = ends(starts, seconds)
    assert stable == [k != 2 for k in range(7)]
    for k in np.flatnonzero(stable):
        assert together[k] == pytest.approx(ends(starts[[k]], seconds[k])[1][0], abs=1e-5)


@pytest.mark.parametrize(
    "name", ["smib", "wscc9", "kundur", "ne39", "ne39-paper", "kundur-detailed", "ne39-detailed"]
)
def test_the_search_s_verdicts_are_those_of_whole_runs(case, name):
    """The search shares the fault-on stretch, is rougher, and stops a run at its loss."""
    model = case(name)
    fault = model.scenario.fault or gk.Fault(1)
    trial = Trial(model, fault, Criterion.of(model, None, 5.0, 0.1, 1.0, 10))
    loss = trial.result()[1]
    for ms in (loss // 2, loss - 1, loss, loss + 10):
        run = gk.simulate(model, 5, 0.002, fault=gk.Fault(fault.bus, 0.1, ms / 1000, fault.trip))
        assert trial.stable(ms) == (model.watch(run.x).max() <= np.pi)
