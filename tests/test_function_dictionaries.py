"""Dictionaries and estimators from other libraries, and the benchmark that compares them."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import gridkoop as gk
from gridkoop.studies import benchmark
from oracles import angle_error, weak_least_squares

pytestmark = pytest.mark.filterwarnings("ignore::gridkoop.GridkoopWarning")
START = [1.4, -3.0]


def sines(x):
    """These span the single machine's equations, so a vector field on them is exact."""
    return np.column_stack([x, np.ones(len(x)), np.sin(x[:, 0]), np.cos(x[:, 0])])


def _pipeline(model, seed=0):
    from sklearn.cluster import KMeans
    from sklearn.pipeline import make_pipeline, make_union
    from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

    distances = make_pipeline(KMeans(6, random_state=seed), FunctionTransformer(np.sqrt))
    return make_pipeline(StandardScaler(), make_union(PolynomialFeatures(3), distances))


@pytest.fixture(scope="module")
def smib(case):
    return case("smib")


@pytest.fixture(scope="module")
def runs(smib):
    return gk.sample(smib, 12, 1.0, 0.01, 0.8, 3.0)


@pytest.mark.parametrize("estimator", ["edmd", "ridge", "tls", "hankel", "generator"])
def test_a_function_gives_what_the_same_expressions_give(smib, runs, estimator):
    import sympy

    delta, omega = smib.states
    terms = [delta, omega, 1, sympy.sin(delta), sympy.cos(delta)]
    ours, theirs = (
        gk.fit(runs, made, estimator)
        for made in (
            gk.Dictionary.from_function(smib, sines),
            gk.Dictionary.from_expressions(smib, terms),
        )
    )
    for method in ("relift", "linear"):
        found, wanted = (k.predict([0.8, 1.0], 1, method).x for k in (ours, theirs))
        assert found == pytest.approx(wanted, abs=1e-4)
    assert ours.modes().eigenvalue[0] == pytest.approx(theirs.modes().eigenvalue[0], rel=1e-4)


def test_a_function_serves_every_analysis(smib, runs):
    koopman = gk.fit(runs, gk.Dictionary.from_function(smib, sines), "generator")
    true, exact = gk.simulate(smib, 2, 0.02, START), gk.clearing_time(smib, 1).seconds
    assert koopman.score(true) < 1e-4
    for method in ("relift", "linear"):
        near = true if method == "relift" else runs[0]
        filtered = gk.KalmanFilter(koopman, method=method).run(
            gk.measure(smib, near, 0.01), near.x[0]
        )
        assert np.abs(filtered.x - near.x)[:, 0].max() < 0.1
    assert gk.clearing_time(smib, 1, learned=koopman).seconds == pytest.approx(exact, abs=2e-3)
    row = gk.screen(smib, [(1, None)], learned=koopman, workers=1).iloc[0]
    assert row.low_ms - 2 <= 1000 * exact <= row.high_ms + 2
    regions = [gk.region_of_attraction(system, points=9) for system in (smib, koopman)]
    assert regions[0].agreement(regions[1]) > 0.97
    assert "g4" in koopman.equations()["omega"]


def test_a_pipeline_is_fitted_on_the_data_and_saved_as_arrays(smib, runs):
    gk.register(dictionaries={"pipeline": _pipeline})
    unfitted = gk.dictionary("pipeline:seed=1", smib)
    koopman = gk.fit(iter(runs), unfitted)
    assert (len(unfitted), len(koopman.dictionary)) == (0, 16)
    assert koopman.score(gk.sample(smib, 3, seed=1)) < 0.1
    koopman.save("model.gk")
    with zipfile.ZipFile("model.gk") as archive:
        assert {Path(name).suffix for name in archive.namelist()} == {".json", ".npy"}
    assert gk.load("model.gk").predict(START, 1).x == pytest.approx(koopman.predict(START, 1).x)


def test_what_names_and_arrays_cannot_bring_back_is_not_saved_or_loaded(smib, runs):
    random = np.random.default_rng(0)

    def unseeded(model):
        weights = random.normal(size=(2, 3))
        return lambda x: np.hstack([x, np.tanh(x @ weights)])

    name = gk.register(dictionaries={"unseeded": unseeded, "sines": lambda model: sines})
    with pytest.raises(gk.GridkoopError, match="holds no code"):
        gk.fit(runs, gk.Dictionary.from_function(smib, sines)).save("a.gk")
    with pytest.raises(gk.GridkoopError, match=r"cannot be saved.*no seed"):
        gk.fit(runs, gk.dictionary("unseeded", smib)).save("a.gk")
    assert not Path("a.gk").exists()
    gk.fit(runs, gk.dictionary("sines", smib)).save("a.gk")
    gk.register(name=name, dictionaries={"sines": lambda model: lambda x: 2 * sines(x)})
    with pytest.raises(gk.GridkoopError, match="gives other observables"):
        gk.load("a.gk")
    gk.register(name=name, dictionaries={"other": lambda model: sines})
    with pytest.raises(gk.GridkoopError, match="Load that plugin"):
        gk.load("a.gk")


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda x: x.T, "returned shape"),
        (lambda x: x[:, 0], "returned shape"),
        (lambda x: np.log(x), "returned NaN"),
        (lambda x: x + 1j, "complex"),
        (lambda x: x.missing, "AttributeError"),
    ],
)
def test_a_faulty_function_is_blamed_on_its_plugin(smib, runs, function, said):
    gk.register(name="theirs", dictionaries={"faulty": lambda model: function})
    with pytest.raises(gk.GridkoopError, match=f"'faulty' of plugin 'theirs'.*{said}"):
        gk.fit(runs, gk.dictionary("faulty", smib))


def test_pydmd_and_pykoop_serve_as_plugins(smib, runs):
    import pydmd
    import pykoop
    from sklearn.pipeline import make_pipeline

    def by_pydmd(data):
        now, later = map(np.vstack, zip(*data.pairs(), strict=True))
        dmd = pydmd.DMD(svd_rank=-1).fit(now.T, later.T)
        return gk.Operator(dmd.modes @ np.diag(dmd.eigs) @ np.linalg.pinv(dmd.modes))

    def by_pykoop(data):
        now, later = map(np.vstack, zip(*data.pairs(), strict=True))
        return gk.Operator(pykoop.Edmd().fit(now, later).coef_.T)

    gk.register(
        estimators={"pydmd": by_pydmd, "pykoop": by_pykoop},
        dictionaries={
            "lifting": lambda model: make_pipeline(
                pykoop.PolynomialLiftingFn(3), pykoop.ConstantLiftingFn()
            )
        },
    )
    for estimator in ("pydmd", "pykoop"):
        koopman = gk.fit(runs, gk.dictionary("lifting", smib), estimator)
        assert koopman.modes().eigenvalue[0] == pytest.approx(smib.eigenvalues()[-1], rel=0.01)


def test_predicting_no_motion_scores_one_and_diverging_scores_infinity(smib, runs):
    gk.register(
        estimators={
            "rest": lambda data: gk.Operator(np.zeros((2, 2))),
            "growth": lambda data: gk.Operator(2 * np.eye(2)),
        }
    )
    rest, growth = (
        gk.fit(runs, gk.dictionary("linear", smib), name) for name in ("rest", "growth")
    )
    assert rest.score(runs) == pytest.approx(1, abs=0.02)  # each first sample is given
    assert growth.score(runs) == np.inf


def test_a_regression_on_the_plants_terms_corrects_a_wrong_inertia(case):
    gk.register(estimators={"plain": weak_least_squares})
    real = case("kundur-detailed")
    wrong, fault = real.tuned({"H_1": 8.0, "H_2": 8.0}), gk.Fault(7, 0.1, 0.1, "7-8:1")
    with pytest.warns(gk.GridkoopWarning, match="no prior"):
        gk.fit(gk.sample(real, 10), gk.dictionary("lie-plants", wrong), "plain").save("plants.gk")
    true = gk.simulate(real, 3, fault=fault).x
    before, after = (
        angle_error(real, gk.simulate(wrong, 3, fault=fault, learned=learned).x, true)
        for learned in (None, gk.load("plants.gk"))
    )
    assert after < before / 10


def test_a_plugin_file_imports_its_neighbour_and_tryfirst_goes_first():
    Path("neighbour_of_mine.py").write_text("import pandas as pd\nT = pd.DataFrame({'t': [0, 1]})")
    hook = (
        "@gk.hookimpl({0})\ndef gridkoop_readers():\n return {{'{1}': lambda p: T.assign({1}=1)}}"
    )
    for name, option in (("late", "trylast=True"), ("plain", ""), ("eager", "tryfirst=True")):
        head = "import gridkoop as gk\nfrom neighbour_of_mine import T\n"
        Path(f"{name}.py").write_text(head + hook.format(option, name))
        gk.register(f"{name}.py")
        Path("run.csv").write_text("t,own\n0,1\n1,2\n")
        assert list(gk.read("run.csv").names) == ["own" if name == "late" else name]


@pytest.mark.parametrize("changed", ["eq", "x"])
def test_a_generator_that_the_network_would_get_wrong_is_refused(changed):
    class Odd(gk.Device):
        role, parameters = "generator", {"H": gk.Parameter("s")}

        def diagram(self, d, p):
            d.integrator("delta", d.state("omega", 0.0))
            d.integrator("omega", (d.set_point("pm") - d.port("p")) / p.H)
            given = {"ed": 0, "eq": d.set_point("e"), "r": 0, "x": 0.2}
            return given | {changed: given[changed] - 0.1 * d.port("id")}

    gk.register(devices={"ODD": Odd})
    Path("odd.dyr").write_text("3 'ODD' 1 3 /\n")
    with pytest.raises(gk.GridkoopError, match=f"'ODD'.*its {changed} depends on id"):
        gk.load_case("wscc9", dynamics="odd.dyr")


def test_the_benchmark_has_a_row_for_every_method_even_one_that_fails(cli, monkeypatch):
    monkeypatch.setattr(benchmark, "TASKS", {"smib": benchmark.TASKS["smib"]})
    monkeypatch.setattr("gridkoop.report.benchmark.TASKS", benchmark.TASKS)
    gk.register(dictionaries={"sines": lambda model: sines, "broken": lambda model: 1 / 0})
    outcome = cli("benchmark --dictionary sines --dictionary broken --workers 1 -o b.html --json")
    rows = {row["dictionary"]: row for row in outcome.json["results"] if not row["noisy"]}
    assert list(rows) == ["lie", "poly", "rbf", "delay", "sines", "broken"]
    assert max(rows["lie"]["error"], rows["sines"]["error"]) < 1e-3 < rows["poly"]["error"]
    assert rows["broken"]["error"] is None
    assert "ZeroDivisionError" in rows["broken"]["remark"]
    assert "<svg" in Path("b.html").read_text() or "<img" in Path("b.html").read_text()
