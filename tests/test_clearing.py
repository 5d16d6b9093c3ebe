"""Clearing times and screening, on one core, many, and a cluster."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import gridkoop as gk
from gridkoop.stability.search import first_loss, nearby_loss

# From ANDES 2.0.0, for a bolted fault at 0.1 s and a limit of 180° until 5 s.
ANDES = [
    ("ne39", 16, None, 190),
    ("ne39", 16, (16, 17), 156),
    ("ne39", 3, (3, 4), 243),
    ("ne39", 22, (21, 22), 165),
    ("ne39", 29, (28, 29), 67),
    ("wscc9", 8, (8, 9), 179),
]


@pytest.mark.parametrize(("name", "bus", "trip", "milliseconds"), ANDES)
def test_clearing_times_are_those_of_andes(case, name, bus, trip, milliseconds):
    assert 1000 * gk.clearing_time(case(name), bus, trip).seconds == pytest.approx(
        milliseconds, abs=1
    )


@pytest.mark.parametrize("inertia", [3.0, 5.0, 9.0])
def test_a_lossless_undamped_machine_obeys_the_equal_area_criterion(inertia):
    import pandapower as pp

    net = pp.create_empty_network(f_hz=60)
    pp.create_buses(net, 2, 100)
    pp.create_gen(net, 0, 80, 1.05)
    pp.create_ext_grid(net, 1)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 30, 0, 1)
    model = gk.from_pandapower(net, [{"bus": 0, "H": inertia, "xd1": 0.2, "D": 0}])
    terminal = 1.05 * np.exp(1j * np.arcsin(0.8 * 0.3 / 1.05))
    start = np.angle(terminal + 0.2 / 0.3 * (terminal - 1))
    critical = brentq(
        lambda d: np.sin(start) * (np.pi - 2 * start) - np.cos(d) - np.cos(start), start, np.pi
    )
    expected = np.sqrt(4 * inertia * (critical - start) / (120 * np.pi * 0.8))
    assert 0 <= expected - gk.clearing_time(model, 0, impedance=0).seconds < 1e-3


def test_no_loss_and_no_stability_are_results_of_their_own(case):
    mild = gk.clearing_time(case("wscc9"), 8, impedance=5j)
    assert (mild.seconds, mild.status) == (None, "stable at any duration tried")
    tight = gk.clearing_time(case("wscc9"), 8, (8, 9), limit_deg=25)
    assert (tight.seconds, tight.status) == (None, "unstable with no fault")
    assert "25°" in tight.criterion


@given(st.integers(0, 900), st.integers(10, 60), st.integers(1, 90))
def test_the_first_loss_is_found_though_longer_faults_are_stable_again(first, width, island):
    def stable(ms):
        return ms < first or first + width <= ms < first + width + island

    def first_unstable(durations):
        return next((ms for ms in durations if not stable(ms)), None)

    assert first_loss(first_unstable, 1000, 10) == first


@given(st.integers(0, 1001), st.integers(0, 1000))
def test_the_search_from_a_guess_finds_the_one_loss(loss, guess):
    assert nearby_loss(lambda ms: ms < loss, 1000, guess) == loss


def test_the_scan_agrees_with_trying_every_millisecond(case):
    assert gk.screen(case("wscc9")).equals(gk.screen(case("wscc9"), scan_ms=1, workers=1))


def test_screen_ranks_every_line_of_new_england(cli):
    rows = cli("screen ne39 --json -o s.csv -o s.html").json["contingencies"]
    times = [row["clearing_time_ms"] for row in rows if row["status"] == "found"]
    assert len(rows) == 70
    assert times == sorted(times)
    assert {row["trip"] for row in rows if row["status"] == "islands the grid"} == {
        "16-19",
        "23-36",
    }
    (known,) = [row for row in rows if (row["bus"], row["trip"]) == ("29", "28-29")]
    assert (known["clearing_time_ms"], known["machines"]) == (67, ["38"])
    assert len(pd.read_csv("s.csv")) == 70
    assert "28-29" in Path("s.html").read_text()
    assert not list(Path(".cache/gridkoop").glob("*.jsonl"))


def test_a_failing_contingency_is_a_row_with_its_reason(cli):
    Path("list.csv").write_text("Bus;Trip\n99;\n8;8-9\n8;\n")
    found, _, failed = cli("screen wscc9 --contingencies list.csv --json").json["contingencies"]
    assert found["clearing_time_ms"] == 179
    assert failed["status"] == "failed"
    assert "Bus 99 is not in the net" in failed["reason"]


def test_no_row_or_trip_of_a_list_is_dropped_unseen(case):
    Path("list.csv").write_text("bus,line\nNorth,8-9\n8,8-9\n4,4-5\n")
    assert gk.screen(case("wscc9"), "list.csv").bus.tolist() == ["8", "4", "North"]
    Path("list.csv").write_text("bus,from,to\n8,8,9\n")
    with pytest.raises(gk.GridkoopError, match=r"no column trip|unknown column 'from'"):
        gk.screen(case("wscc9"), "list.csv")


def test_an_interrupted_screen_resumes_and_loses_no_finished_row(case):
    def interrupt(done, _total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gk.screen(case("wscc9"), journal="rows.jsonl", progress=interrupt)
    with Path("rows.jsonl").open("a") as journal:
        journal.write('{"key": "torn')
    counted = []
    resumed = gk.screen(
        case("wscc9"), journal="rows.jsonl", progress=lambda k, _: counted.append(k)
    )
    assert counted == list(range(6, 19))
    assert resumed.equals(gk.screen(case("wscc9")))
    assert json.loads(Path("rows.jsonl").read_text().splitlines()[0])["format"] == 1


def test_a_journal_is_never_taken_for_other_work_or_written_over_another_file(case):
    gk.screen(case("wscc9"), [8], journal="rows.jsonl")
    with pytest.raises(gk.GridkoopError, match="another case"):
        gk.screen(case("wscc9").tuned({"H_1": 20}), [8], journal="rows.jsonl")
    Path("notes.txt").write_text("mine")
    with pytest.raises(gk.GridkoopError, match="not a gridkoop journal"):
        gk.screen(case("wscc9"), [8], journal="notes.txt")
    assert Path("notes.txt").read_text() == "mine"


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, host="127.0.0.1", **options) as cluster:
        yield cluster


def test_a_cluster_gives_the_same_screen_though_a_worker_is_killed(ne39, cluster):
    victim = next(iter(cluster.workers.values()))
    pid = victim.pid

    def kill(done, _total):
        if done == 10:
            os.kill(pid, signal.SIGKILL)

    table = gk.screen(ne39, scheduler=cluster.scheduler_address, progress=kill)
    assert victim.pid != pid
    assert table.equals(gk.screen(ne39, workers=1))


@pytest.mark.long
def test_a_folder_is_assessed_alike_on_one_core_on_all_and_on_a_cluster(cli, case, cluster):
    Path("runs").mkdir()
    for ms in (60, 100, 150, 400):
        gk.simulate(case("wscc9"), 6, 0.02, fault=gk.Fault(8, 0.5, ms / 1000)).to_frame().to_csv(
            f"runs/{ms}.csv"
        )
    ways = ["--workers 1", "", f"--scheduler {cluster.scheduler_address}"]
    one, local, remote = (cli("assess runs --json", way).json for way in ways)
    assert [r["verdict"] for r in one["recordings"]] == ["unstable", *["stable"] * 3]
    assert one == local == remote


def pendulum(extra):
    """Return a swing with a further state, which feeds back into nothing."""
    d, w, aux, peak = sympy.symbols("d w aux peak")
    equations = {d: w, w: 30 - peak * sympy.sin(d) - w, aux: extra(w) - aux}
    options = {"parameters": {peak: 60}, "angles": [d], "faults": {"short": {peak: 0}}}
    return gk.Model.from_equations(equations, [0.52, 0, 0], **options)


def test_a_failed_integration_is_never_a_loss_of_synchronism():
    broken = pendulum(lambda w: sympy.sqrt(4 - w**2) - 2)
    with pytest.raises(gk.GridkoopError, match=r"integration of equations failed.*domain"):
        gk.clearing_time(broken, "short")
    assert gk.screen(broken).status.tolist() == ["failed"]
    with pytest.warns(gk.GridkoopWarning, match="integration failed from"):
        assert gk.region_of_attraction(broken, ["d", "w"], (1, 5), 5).failed.any()


def test_a_failure_beyond_the_clearing_time_does_not_hide_it():
    late, sound = pendulum(lambda w: sympy.sqrt(196 - w**2) - 14), pendulum(lambda w: w)
    assert gk.clearing_time(late, "short").seconds == gk.clearing_time(sound, "short").seconds


@pytest.mark.parametrize("at_zero", [0, 0.5, 1])
def test_a_step_function_has_its_stated_value_at_zero(at_zero):
    x = sympy.Symbol("x")
    model = gk.Model.from_equations({x: sympy.Heaviside(x, at_zero)})
    assert model.rhs([[-1], [0], [1]]).ravel().tolist() == [0, at_zero, 1]


def test_a_list_keeps_its_last_text_row_its_repeats_and_its_readers_notes(case):
    Path("list.csv").write_bytes(
        "Störungen\nbus,trip\n8,8-9\n8,8-9\nNorth,North-8".encode("cp1252")
    )
    table = gk.screen(case("wscc9"), "list.csv")
    assert table.bus.tolist() == ["8", "8", "North"]
    assert "Windows-1252" in table.attrs["notes"][0]


def test_a_cases_own_trip_may_be_a_tuple(cli, case):
    def tripping():
        model = case("wscc9").tuned({})
        model.scenario = gk.Scenario(gk.Fault(8, trip=(8, 9)))
        return model

    gk.register(cases={"tripping": tripping})
    assert cli("cct tripping --json").json["clearing_time_ms"] == 179


def test_a_scheduler_with_no_workers_says_so(case, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("gridkoop.support.parallel._WORKERLESS_SECONDS", 1.0)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        pytest.raises(gk.GridkoopError, match="no workers"),
    ):
        gk.screen(case("wscc9"), scheduler=empty.scheduler_address)
