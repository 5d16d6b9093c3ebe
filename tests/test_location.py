"""The source of a forced oscillation."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridkoop as gk
from forced_cases import Forcing, Grid, T, write_contest_folder


@pytest.fixture(scope="module")
def grid(case):
    return Grid(case("ne39-detailed"))


def record(grid, *forcings, unseen=(), seed=0, noise=1e-3):
    """Every branch is monitored at one end, but for those at the buses that are `unseen`."""
    ends = [e for e in grid.ends[::2] if not {grid.label[e[0]], grid.label[e[1]]} & set(unseen)]
    return grid.record(forcings, (list(grid.label), ends), np.random.default_rng(seed), noise)


def test_the_flow_is_what_a_damper_dissipates():
    # ΔP = D dθ/dt, so the mean of ΔP dθ/dt is D (ωa)² / 2.
    omega, a, damping = 2 * np.pi * 0.83, 0.01, 3.0
    table = {
        "t": T,
        "Bus 7 voltage (pu)": 1.0,
        "Bus 7 angle (rad)": a * np.sin(omega * T) + 0.2 * T,
    }
    table |= {
        "P 7 to 8 (MW)": 100 * damping * a * omega * np.cos(omega * T),
        "Q 7 to 8 (Mvar)": 5.0,
    }
    noisy = pd.DataFrame(table) + np.random.default_rng(0).normal(
        0, [0, 1e-5, 1e-5, 0.1, 0.1], (len(T), 5)
    )
    (row,) = gk.locate(noisy).itertuples()
    assert (row.buses, row.frequency_hz) == ([7], pytest.approx(0.83, abs=1e-3))
    assert row.energy_flow == pytest.approx(damping * (omega * a) ** 2 / 2, rel=0.01)
    noisy["P 7 to 8 (MW)"] += 100 * np.sin(omega * T) - table["P 7 to 8 (MW)"]  # a spring
    assert gk.locate(noisy).status.tolist() == ["undetermined"]


@pytest.mark.parametrize(
    ("forcing", "bus", "cause"),
    [
        (Forcing("pref_35", 0.8), 35, "governor"),
        (Forcing("vref_33", 1.2, drift=0.1), 33, "exciter"),
        (Forcing("load_8", 0.45), 8, None),
    ],
)
def test_a_source_and_its_cause_are_found(grid, forcing, bus, cause):
    (row,) = gk.locate(record(grid, forcing), grid.model).itertuples()
    assert (row.buses, row.cause) == ([bus], cause)
    assert (row.frequency_hz, row.start_s) == (
        pytest.approx(forcing.hz, abs=0.01 + forcing.drift / 2),
        pytest.approx(30, abs=4),
    )


def test_two_sources_and_a_harmonic_are_told_apart(grid):
    forcings = Forcing("pref_30", 0.37, 60, "square"), Forcing("pref_38", 1.5, 30)
    found = gk.locate(record(grid, *forcings), grid.model)
    assert sorted(found.buses) == [[30], [38]]
    assert found.harmonics_hz.sum()[0] == pytest.approx(1.11, abs=0.01)


def test_buses_that_no_meter_parts_are_one_answer(grid):
    (row,) = gk.locate(record(grid, Forcing("load_8", 0.45), unseen=["7"]), grid.model).itertuples()
    assert set(row.buses) == {6, 7, 8, 31}  # the generator at 31 hangs on bus 6


def test_random_loads_and_a_ringdown_have_no_source(grid):
    assert gk.locate(record(grid, noise=0.01), grid.model).empty
    assert gk.locate(record(grid, Forcing("pref_35", 0.8, 200, decay=0.04)), grid.model).empty


def test_a_contest_folder_gives_json_and_a_page(grid, cli):
    write_contest_folder(record(grid, Forcing("pref_35", 0.8)), Path("case"))
    for file in Path("case").iterdir():
        file.write_text(file.read_text().replace("O'BUS 35", "<b>$x_"))
    (source,) = cli("locate case --json -o a.html").json["sources"]
    assert (source["buses"], round(source["frequency_hz"], 2)) == ([35], 0.8)
    page = Path("a.html").read_text()
    assert (page.count("<img"), "<b>$" in page, html.escape("<b>$x_") in page) == (2, False, True)
    assert "The network is not the record's" in cli("locate case --network kundur").error
    assert "This needs 100 frames" in cli("locate case/BusVolMag.txt").error


def test_a_barely_damped_mode_under_random_loads_has_no_source(case):
    model = case("kundur-detailed")
    grid = Grid(model.tuned({k: 0 for k in model.parameters() if k.startswith("STAB1.K_T")}))
    found = [gk.locate(record(grid, seed=seed), grid.model) for seed in range(2, 8)]
    assert {status for table in found for status in table.status} == {"undetermined"}
