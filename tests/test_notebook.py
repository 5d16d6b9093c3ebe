"""Results show themselves, and draw on first use only."""

import subprocess
import sys

import pytest

import gridkoop as gk


@pytest.fixture(scope="module")
def results(case):
    model = case("wscc9")
    run = gk.simulate(model, 8, 0.02, fault=gk.Fault(8))
    koopman = gk.fit(gk.sample(model, 12), gk.dictionary("lie", model))
    return {
        "9 buses": model,
        "omega_3": run,
        "1.38": koopman,
        "delta_2": koopman.predict(run.x[20], 1, band=0.9),
        "2.1": gk.assess(run),
        "179 ms": gk.clearing_time(model, 8, (8, 9)),
        "starts return": gk.region_of_attraction(model, points=7),
        "H_2": gk.calibrate(model, run),
    }


def test_each_result_has_a_summary_with_its_main_figure(results):
    for figure, result in results.items():
        assert figure in result._repr_html_()
    assert repr(results["179 ms"]) == "<ClearingTime: 179 ms, then 1 separates>"


def test_each_result_with_a_picture_draws_it(results):
    for key in results.keys() - {"179 ms", "H_2"}:
        figure = results[key].plot()
        assert any(axes.lines for axes in figure.axes)
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_users_text_stays_text():
    run = gk.Trajectory([0, 1], [1, 2], [r"<b>$\\bad$"])
    assert "&lt;b&gt;" in run._repr_html_()
    assert run.plot()._repr_png_()


def test_nothing_that_draws_is_loaded_before_it_is_used():
    script = "import sys, gridkoop as gk; repr(gk.Trajectory([0], [1], 'a')); gk.fit; gk.assess\n"
    subprocess.run(
        [sys.executable, "-c", script + "assert not {'matplotlib', 'jinja2'} & sys.modules.keys()"],
        check=True,
    )
