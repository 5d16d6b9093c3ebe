"""Learning from mild, noisy data, and knowing when not to trust the result."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas as pd
import pytest
import sympy

import gridkoop as gk
import gridkoop_cases
from oracles import (
    ERRORS,
    after_fault,
    gap_between,
    mild_noisy_runs,
    other_inertias,
    real_new_england,
)

LONG = pytest.mark.long
BUSES = (3, 4, 8, 14, 16, 17, 21, 24, 26, 28)
ANDES_RUN = "ne39_traj_bus16_notrip_100ms.csv"
AFTER_THE_FAULT = "--window 0.21 3 --speed-unit pu"


@pytest.mark.filterwarnings("ignore:Too little excitation")
@pytest.mark.parametrize(
    ("seed", "errors"),
    [(0, ERRORS), pytest.param(1, ERRORS, marks=LONG), pytest.param(9, ["machines"], marks=LONG)],
)
def test_clearing_times_are_learned_though_the_case_is_wrong_throughout(
    ne39, ne39_lie, seed, errors
):
    real = real_new_england(seed, errors)
    koopman = gk.fit(mild_noisy_runs(real, seed), ne39_lie, "generator")
    true = np.array([gk.clearing_time(real, bus).seconds for bus in BUSES])
    learned = [gk.clearing_time(ne39, bus, learned=koopman) for bus in BUSES]
    assert [result.seconds for result in learned] == pytest.approx(true, rel=0.02)
    low, high = np.array([result.interval for result in learned]).T
    assert np.mean((low <= true) & (true <= high)) >= 0.8
    assert np.all(high - low < 0.1 * true)


@pytest.mark.filterwarnings("ignore:Too little excitation")
def test_a_wrong_line_is_named(ne39, ne39_lie):
    seed, culprit = 1, "branch 2-3"
    koopman = gk.fit(
        mild_noisy_runs(real_new_england(seed, ["machines", "line"]), seed), ne39_lie, "generator"
    )
    with pytest.warns(gk.GridkoopWarning, match=f"case cannot explain the data.*{culprit}"):
        assert gk.clearing_time(ne39, 28, learned=koopman).warnings


def test_a_wrong_line_that_the_data_cannot_reveal_is_allowed_for_in_a_note(ne39, ne39_lie):
    real = real_new_england(6, ["machines", "line"])  # 26-29 has 0.58 of the case's reactance
    koopman = gk.fit(mild_noisy_runs(real, 6), ne39_lie, "generator")
    result = gk.clearing_time(ne39, 28, learned=koopman)
    low, high = re.search(
        r"cannot check branch 26-29.* (\d+) to (\d+) ms", result.notes[-1]
    ).groups()
    assert int(low) <= 1000 * gk.clearing_time(real, 28).seconds <= int(high)


def test_a_wrong_case_gives_the_clearing_time_with_a_trip_from_data_after_it(ne39):
    real = real_new_england(3)
    after = real.without((16, 17))
    lie = gk.dictionary("lie", ne39.without((16, 17)))
    koopman = gk.fit(mild_noisy_runs(after, 0, speed=1.0), lie, "generator")
    low, high = gk.clearing_time(ne39, 16, (16, 17), koopman).interval
    assert low <= gk.clearing_time(real, 16, (16, 17)).seconds <= high < 1.1 * low


def test_a_damping_of_zero_in_the_case_is_learned_all_the_same(case):
    real = case("wscc9")
    undamped = real.tuned({f"D_{k}": 0 for k in (1, 2, 3)})
    koopman = gk.fit(gk.sample(real), gk.dictionary("lie", undamped), "generator")
    assert gap_between(koopman.modes().eigenvalue, real.eigenvalues()) < 1e-4


def test_parameters_of_equations_that_are_zero_or_cancel_keep_their_terms():
    x, y, a, b, c, phase = sympy.symbols("x y a b c phase")
    equations = {x: y, y: -sympy.sin(x + phase) - a * y + (b - c) * x**3}
    guess, real = (
        gk.Model.from_equations(
            equations, parameters=dict(zip((a, b, c, phase), values, strict=True))
        )
        for values in ((0, 1, 1, 0), (0.3, 0.8, 1, 0.2))
    )
    koopman = gk.fit(gk.sample(real, duration=4, dt=0.02), gk.dictionary("lie", guess), "generator")
    true = gk.simulate(real, 5, 0.02, [1.5, 0])
    assert koopman.predict([1.5, 0], 5).x == pytest.approx(true.x, abs=1e-4)


def test_observables_hold_no_gain_or_time_constant_and_say_what_they_do_take():
    table = (
        pd.read_csv(Path(gridkoop_cases.DATA, "ne39_machines.csv"))
        .head(3)
        .assign(bus=[0, 1, 2], Tq01=0.5)
    )
    other = table.assign(**{name: 2 * table[name] for name in ("H", "Td01", "Tq01", "KA", "TA")})
    models = [
        gk.from_pandapower(pandapower.networks.case9(), t, machine="two-axis:exciter")
        for t in (table, other)
    ]
    first, second = (gk.dictionary("lie", model) for model in models)
    x = gk.sample(models[0], 1)[0].x
    assert first.names == second.names
    assert first(x) == pytest.approx(second(x))
    assert "take the network, xd1 from the case" in first.space.notes[-1]


@LONG
def test_with_little_excitation_intervals_widen_still_cover_and_the_warning_comes(ne39, ne39_lie):
    real = real_new_england(0)
    with pytest.warns(gk.GridkoopWarning, match="Too little excitation"):
        koopman = gk.fit(mild_noisy_runs(real, 0, 0.05), ne39_lie, "generator")
    for bus in (3, 14, 16):
        with warnings.catch_warnings(action="ignore"):
            result = gk.clearing_time(ne39, bus, learned=koopman)
        assert "Too little excitation" in result.warnings[0]
        low, high = result.interval
        assert low <= gk.clearing_time(real, bus).seconds <= high > 1.1 * low


def test_a_clearing_time_from_too_little_excitation_says_so(case):
    model = case("wscc9")
    with pytest.warns(gk.GridkoopWarning, match="Too little excitation"):
        koopman = gk.fit(mild_noisy_runs(model, 0, 0.01), gk.dictionary("lie", model), "generator")
    with warnings.catch_warnings(action="ignore"):
        assert "Too little excitation" in gk.clearing_time(model, 8, learned=koopman).warnings[0]


def test_a_learned_model_reads_no_parameter_of_the_case(case):
    model = case("wscc9")
    runs, found = mild_noisy_runs(model, 0), []
    for guess in (model, other_inertias(model, 1)):
        koopman = gk.fit(runs, gk.dictionary("lie", guess), "generator")
        found.append((koopman.equations(), gk.clearing_time(guess, 8, learned=koopman)))
    assert found[0] == found[1]


def test_one_andes_run_gives_the_clearing_time_through_the_command_line(cli, reference):
    assert cli("fit ne39 -o m.gk --data", reference / ANDES_RUN, AFTER_THE_FAULT).status == 0
    result = cli("cct ne39 --bus 16 --learned m.gk --json").json
    assert result["clearing_time_ms"] == pytest.approx(190, abs=2)
    assert "another topology" in cli("cct ne39 --bus 16 --trip 16-17 --learned m.gk").error
    assert "has 20 states" in cli("cct wscc9 --learned m.gk").error


@pytest.mark.parametrize("seed", range(3))
def test_one_noisy_andes_run_gives_every_inertia_from_a_wrong_start(cli, reference, ne39, seed):
    random, run = np.random.default_rng(seed), pd.read_csv(reference / ANDES_RUN, index_col="t")
    noise = np.repeat([1e-3, 5e-3 / (120 * np.pi)], 10)
    (run + random.normal(0, noise, run.shape)).to_csv("noisy.csv")
    true = {name: h for name, h in ne39.tunable().items() if name.startswith("H")}
    wrong = "".join(f"{name} = {h * random.choice([0.7, 1.3])}\n" for name, h in true.items())
    Path("wrong.toml").write_text(f"base = 'ne39'\n[parameters]\n{wrong}")
    outcome = cli("calibrate wrong.toml --data noisy.csv -o right.toml --json", AFTER_THE_FAULT)
    table = pd.DataFrame(outcome.json["parameters"]).set_index("parameter")
    assert table.estimate[list(true)].to_dict() == pytest.approx(true, rel=0.01)
    assert pd.Series(ne39.tunable()).between(table.low, table.high).mean() >= 0.7
    assert gk.screen(gk.load_case("right.toml"), [16]).clearing_time_ms[0] == pytest.approx(
        190, abs=1
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_learned_region_of_attraction_is_the_true_one(smib, seed):
    koopman = gk.fit(mild_noisy_runs(smib, seed, 0.5), gk.dictionary("lie", smib), "generator")
    true, learned = (gk.region_of_attraction(s, spans=(3, 20), points=41) for s in (smib, koopman))
    assert 0.3 < true.inside.mean() < 0.8
    assert learned.agreement(true) >= 0.99


def test_the_learned_equations_read_as_the_appendix(smib):
    koopman = gk.fit(gk.sample(smib), gk.dictionary("lie", smib), "generator")
    d, w = smib.deviations
    learned = sympy.sympify(koopman.equations(digits=6)["omega"], {str(d): d, str(w): w})
    expected = {1: 21.3649, w: -1, sympy.cos(d): -21.3649, sympy.sin(d): -78.5772}
    assert dict(learned.as_coefficients_dict()) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("rate", [30, 60, 200])
def test_the_generator_takes_ragged_runs_with_uneven_stamps_and_gaps(case, rate):
    model, random, runs = case("wscc9"), np.random.default_rng(0), []
    for run in gk.sample(model, 20, 3.0, 1 / 2400, noise=(1e-3, 5e-3)):
        steps = np.round(2400 / rate * random.uniform(0.5, 1.5, 3 * rate)).astype(int)
        picks = np.cumsum(steps)[np.cumsum(steps) < random.integers(3000, 7200)]
        picks = picks[(picks < 1200) | (picks > 1900)]
        x = np.where(random.random((len(picks), 1)) < 0.03, np.nan, run.x[picks])
        runs.append(gk.Trajectory(run.t[picks], x, run.names))
    koopman = gk.fit(runs, gk.dictionary("lie", model), "generator")
    assert gap_between(koopman.modes().eigenvalue, model.eigenvalues()) < 0.02
    assert gk.clearing_time(model, 8, learned=koopman).seconds == pytest.approx(
        gk.clearing_time(model, 8).seconds, rel=0.02
    )


def test_a_band_covers_the_truth_and_is_narrow(case):
    model, inside = case("wscc9"), []
    true = after_fault(model, 8, 0.15, 2.0, 1 / 30)
    for seed in range(20):
        koopman = gk.fit(
            mild_noisy_runs(model, seed, 0.4), gk.dictionary("lie", model), "generator"
        )
        predicted = koopman.predict(true.x[0], 2.0, band=0.9)
        inside.append((predicted.lower <= true.x + 1e-9) & (true.x - 1e-9 <= predicted.upper))
        assert np.median(predicted.upper - predicted.lower) < 0.2
    assert np.mean(inside) >= 0.8


def test_detailed_machines_under_a_classical_dictionary_are_a_misfit(case):
    classical, detailed = case("kundur"), case("kundur", machine="two-axis:exciter")
    runs = [
        gk.Trajectory(run.t, run.columns(classical.state_names), classical.state_names)
        for run in mild_noisy_runs(detailed, 0)
    ]
    with pytest.warns(gk.GridkoopWarning, match="structure does not fit"):
        gk.fit(runs, gk.dictionary("lie", classical), "generator")
    with pytest.warns(gk.GridkoopWarning, match="structure does not fit"):
        gk.calibrate(classical, runs)


def test_a_prediction_far_outside_the_data_says_so(smib):
    koopman = gk.fit(gk.sample(smib), gk.dictionary("linear", smib))
    assert not koopman.predict(smib.equilibrium + 0.3).warnings
    with pytest.warns(gk.GridkoopWarning, match="far outside what the data pins down"):
        koopman.predict(smib.equilibrium + np.array([1.5, -15]))


@pytest.fixture(scope="module")
def export(smib):
    return gk.simulate(smib, 3, 0.01, smib.equilibrium + 0.4).to_frame()


@pytest.mark.parametrize(
    ("names", "speed", "options"),
    [
        (["delta (deg)", "omega (pu)"], lambda w: 1 + w / (120 * np.pi), {}),
        (["Delta [°]", "OMEGA in Hz"], lambda w: 60 + w / (2 * np.pi), {}),
        (
            ["delta", "omega"],
            lambda w: w / (120 * np.pi),
            {"angle_unit": "deg", "speed_unit": "pu"},
        ),
        (
            ["a (deg)", "b (rad/s)"],
            lambda w: w + 120 * np.pi,
            {"columns": {"delta": "a", "omega": "b"}},
        ),
    ],
)
def test_exports_are_converted_by_declared_unit_or_by_flag(smib, export, names, speed, options):
    saved = pd.DataFrame(
        dict(zip(names, (np.degrees(export.delta), speed(export.omega)), strict=True))
    )
    saved.iloc[:, ::-1].to_csv("run.csv")
    assert gk.read_states("run.csv", smib, **options).x == pytest.approx(
        export.to_numpy(), abs=1e-9
    )


def test_an_unstated_unit_is_an_error_that_names_the_flags(cli, export):
    export.assign(delta=np.degrees(export.delta), omega=1 + export.omega / 377).to_csv("run.csv")
    assert "--angle-unit deg --speed-unit pu" in cli("fit smib --data run.csv").error
    export.rename(columns={"omega": "w"}).to_csv("run.csv")
    assert "--map STATE=COLUMN" in cli("fit smib --data run.csv").error
    assert cli("fit smib --data run.csv --map omega=w --equations --json").json["equations"]
