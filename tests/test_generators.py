"""What each machine puts out, what it is rated at, and the tables and nets that say so."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import Characteristic, DiscreteTapControl, SplineCharacteristic

import gridkoop as gk
from test_nets import TABLE, build, case9

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def outputs(model):
    """Return each machine's MW and Mvar."""
    return 100 * model.outputs(model.equilibrium[None]).reshape(-1, 6)[:, 4:]


@pytest.mark.parametrize("bus", [0, 1])
def test_a_load_of_constant_impedance_on_a_machines_bus_is_the_equal_shunt(bus):
    loaded, shunted = case9(), case9()
    for net in (loaded, shunted):
        net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.05
    pp.create_load(loaded, bus, 100, 60, const_z_p_percent=100, const_z_q_percent=100)
    pp.create_shunt(shunted, bus, 60, 100)
    assert outputs(build(loaded)) == pytest.approx(outputs(build(shunted)), abs=1e-4)


@pytest.mark.parametrize(("limit", "share"), [(np.nan, 0.25), (300, 0.25), (10, None)])
def test_units_on_one_bus_share_its_reactive_power_by_rating_within_their_limits(limit, share):
    net = case9()
    pp.create_shunt(net, 1, 100)
    whole = outputs(build(net))[1, 1]
    net.gen.loc[0, ["p_mw", "min_q_mvar", "max_q_mvar"]] = 100, np.nan, np.nan
    pp.create_gen(net, 1, 63, min_q_mvar=-limit, max_q_mvar=limit)
    table = TABLE.iloc[[0, 1, 1, 2]].assign(sn_mva=[100, 75, 25, 100])
    second = limit if share is None else share * whole
    assert outputs(build(net, table))[1:3, 1] == pytest.approx([whole - second, second], abs=1e-4)


@pytest.mark.parametrize("column", ["max_p_mw", "sn_mva"])
def test_a_placeholder_is_not_taken_for_a_rating_and_ratings_are_shown(column):
    net = case9()
    net.gen["max_p_mw"] = np.nan
    net.gen[column] = 9999.0
    model = gk.from_pandapower(net, typical=True)
    assert "0: 250 by max_p_mw, 1: 205 by output, 2: 106 by output" in model.notes[-1]  # 1.25·|S|


def test_much_generation_with_no_machine_is_measured_and_warned_of():
    net = case9()
    pp.create_sgen(net, 4, 64)
    with pytest.warns(gk.GridkoopWarning, match="64 MW, or 20% of the generation"):
        model = build(net)
    assert gk.clearing_time(model, 8).warnings == model.warnings
    assert gk.screen(model, [8]).attrs["warnings"] == list(model.warnings)


FIELD = {"Xd": 1.0, "T'do": 6.0}


@pytest.mark.parametrize(
    "columns",
    [
        {"X'd": 0.2, 'X"d': 0.1, "S(1.0)": 0.1, "S(1.2)": 0.4, "Sn MVA": 150, 'T"do': 0.03} | FIELD,
        {"X′d [%]": 20, "X″d [%]": 10, "xd, pu": 1, "Td0' (ms)": 6000, "T'd": 1, "MBASE": 150},
        {"Xpd": 0.2, "Xppd": 0.1, "xd": 1, "Tpdo": 6, "Tppdo": 0.03, "Rating (kVA)": 150_000},
        {"xd'": 0.2, "xd''": 0.1, "S_n": 150, "remark": "a", "Remark": "b"} | FIELD,
    ],
)
@pytest.mark.parametrize("saved", [False, True])
def test_headings_are_told_apart_as_psse_and_textbooks_write_them(columns, saved):
    base = TABLE.drop(columns="xd1")
    table, plain = base.assign(**columns), base.assign(xd1=0.2, xd=1, Td01=6, sn_mva=150)
    table.to_csv("machines.csv", index=False)
    ours, theirs = (
        build(table=t, machine="one-axis") for t in ("machines.csv" if saved else table, plain)
    )
    assert ours.eigenvalues() == pytest.approx(theirs.eigenvalues(), abs=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(**{"Sn MVA": [100, None, 100]}), "row 2: sn_mva is empty"),
        (TABLE.assign(**{'X"d': 0.05, "Td01": 6, "model": "one-axis"}), "no column xd "),
        (TABLE.rename(columns={"xd1": "X'd (ohm)"}), "convert 'X'd \\(ohm\\)'"),
        (TABLE.assign(**{"X'd": 0.3}), "more than one column xd1"),
    ],
)
def test_a_heading_is_never_taken_for_another(table, message):
    with pytest.raises(gk.GridkoopError, match=message):
        build(table=table)


def test_a_rating_under_an_unknown_heading_is_warned_of():
    with pytest.warns(gk.GridkoopWarning, match="If 'Unit size MVA' is its base"):
        build(table=TABLE.assign(**{"Unit size MVA": 200}))


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_no_row_of_a_machine_table_is_dropped_and_what_is_skipped_is_noted(ending):
    rows = [
        ["Machines, March"], ["bus", "H", "xd1", "D", "xd", "Td01"],
        ["", "s", "pu", "pu", "pu", "s"],
        [2, 6.4, 0.1198, 6, 0.9, 6], [3, 3.01, 0.1813, 3, 1.3, 5.9], [1, 23.64, 0.0608, 20],
        ["Total", 33.05],
    ]  # fmt: skip
    if ending == "csv":
        Path("m.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    else:
        pd.DataFrame(rows).to_excel("m.xlsx", header=False, index=False)
    model = build(table=f"m.{ending}")
    assert model.eigenvalues() == pytest.approx(build().eigenvalues(), abs=1e-6)
    assert "row 1" in model.notes[0]
    assert "row 7 is a total" in model.notes[1]


def test_a_row_that_is_out_of_service_is_noted():
    net = case9()
    net.gen.loc[1, "in_service"] = False
    assert "Out of service, and so left out: machine table, row 3" in build(net).notes[0]


def from_json(text, keys="typical = true"):
    Path("net.json").write_text(text)
    Path("case.toml").write_text(f"network = 'net.json'\n{keys}")
    return gk.load_case("case.toml")


@pytest.mark.parametrize("curve", [Characteristic, SplineCharacteristic])
def test_a_json_net_keeps_its_characteristics_and_runs_no_controller(curve):
    net = case9()
    taps = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 1,
        "tap_step_percent": 1,
        "tap_min": -2,
        "tap_max": 2,
    }
    pp.create_transformer_from_parameters(net, 3, 6, 200, 345, 345, 0.2, 12, 0, 0, **taps)
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore").assign(
        tap_dependent_impedance=True,
        vk_percent_characteristic=curve(net, [-2, 0, 2], [8, 12, 20]).index,
    )
    DiscreteTapControl(net, 0, 0.5, 0.6)
    expected = gk.from_pandapower(net, typical=True).eigenvalues()
    assert from_json(pp.to_json(net)).eigenvalues() == pytest.approx(expected, abs=1e-6)


def test_a_json_net_keeps_names_that_look_like_its_own_markup():
    net = case9()
    net.bus.loc[7, "name"] = 'PV_module "_class"'
    model = from_json(pp.to_json(net), "typical = true\nbus_ids = 'name'")
    assert gk.clearing_time(model, net.bus.name[7]).status == "found"


def test_an_object_hidden_in_a_table_or_a_characteristic_is_not_run():
    net = case9()
    net.bus["extra"], net["characteristic"] = "@", pd.DataFrame({"object": ["@"]})
    bomb = json.dumps({"_module": "trap", "_class": "Trap", "_object": "x"})
    Path("trap.py").write_text("open('ran', 'w')")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path.cwd())
        from_json(pp.to_json(net).replace(r"\"@\"", json.dumps(bomb)[1:-1]))
    assert not Path("ran").exists()


@pytest.mark.filterwarnings("ignore::gridkoop.GridkoopWarning")
@pytest.mark.parametrize("name", ["example_1.5.1.json", "example_2.14.11.json"])
def test_the_files_of_old_pandapowers_give_what_it_makes_of_them(faults, name):
    expected = gk.from_pandapower(pp.from_json(faults / name), typical=True).eigenvalues()
    assert from_json((faults / name).read_text()).eigenvalues() == pytest.approx(expected)
