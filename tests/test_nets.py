"""Any pandapower net: the physics must not depend on how it is written down."""

import copy
import functools
import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.toolbox import nets_equal, reindex_buses

import gridkoop as gk
from oracles import gap_between

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
TABLE = pd.DataFrame(
    {"bus": [1, 2, 3], "H": [23.64, 6.4, 3.01], "xd1": [0.0608, 0.1198, 0.1813], "D": [20, 6, 3]}
)
FAULT = gk.Fault(8, 0.05, 0.08, (8, 9))
_case9 = functools.cache(pandapower.networks.case9)


def case9():
    return copy.deepcopy(_case9())


def build(net=None, table=TABLE, **options):
    return gk.from_pandapower(case9() if net is None else net, table, "name", **options)


def swing(model):
    names = ["delta_1", "delta_3", "omega_1", "omega_3"]
    return gk.simulate(model, 1.0, 0.05, fault=FAULT).columns(names)


@functools.cache
def plain_swing():
    return swing(build())


def assert_gives_the_power_flow(net, model):
    """Each bus's machines must put out, through the reduced network, what pandapower says."""
    pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-9)
    outputs = model.outputs(model.equilibrium[None]).reshape(-1, 6)
    ours = (
        pd.DataFrame(outputs[:, 4:] * 100).groupby([int(m.site.bus) for m in model.machines]).sum()
    )
    theirs = pd.concat(
        [net[f"res_{t}"][["p_mw", "q_mvar"]].set_axis(net[t].bus) for t in ("gen", "ext_grid")]
    )
    assert ours.to_numpy() == pytest.approx(
        theirs.groupby(level=0).sum().loc[ours.index].to_numpy(), abs=1e-3
    )


@settings(max_examples=8)
@given(
    st.permutations(range(0, 27, 3)), st.permutations(range(9)), st.sampled_from([1, 37.5, 1000])
)
def test_renumbering_reordering_and_the_nets_base_change_nothing(numbers, order, sn_mva):
    net = case9()
    reindex_buses(net, {old: 100 + new for old, new in enumerate(numbers)})
    net.bus, net.line, net.sn_mva = net.bus.iloc[order], net.line.iloc[order], sn_mva
    assert swing(build(net, TABLE.iloc[::-1])) == pytest.approx(plain_swing(), abs=1e-6)


@settings(max_examples=6)
@given(st.integers(0, 5))
def test_splitting_a_bus_with_a_closed_switch_changes_nothing(line):
    net = case9()
    bus = net.line.to_bus[line]
    net.line.loc[line, "to_bus"] = half = pp.create_bus(net, 345, name="half")
    pp.create_switch(net, bus, half, "b")
    assert swing(build(net)) == pytest.approx(plain_swing(), abs=1e-6)


@settings(max_examples=5)
@given(st.floats(0.1, 0.9))
def test_splitting_a_machine_in_two_changes_nothing(share):
    table = TABLE.assign(sn_mva=100.0).iloc[[0, 1, 1, 2]]
    table["sn_mva"] *= [1, share, 1 - share, 1]
    model = build(table=table)
    assert model.state_names[:4] == ["delta_1", "delta_2_1", "delta_2_2", "delta_3"]
    assert swing(model) == pytest.approx(plain_swing(), abs=1e-6)


def test_two_generators_on_one_bus_each_get_their_own_row():
    net = case9()
    net.gen.loc[0, "p_mw"] = 163 / 2
    pp.create_gen(net, 1, 163 / 2, min_q_mvar=-300, max_q_mvar=300)
    table = TABLE.assign(sn_mva=[100, 50, 100]).iloc[[0, 1, 1, 2]]
    assert swing(build(net, table)) == pytest.approx(plain_swing(), abs=1e-6)


DEAD = [
    lambda net: pp.create_bus(net, 345, name="isolated", index=net.bus.index.max() + 7),
    lambda net: pp.create_load(net, pp.create_bus(net, 345, in_service=False), 50),
    lambda net: pp.create_gen(net, pp.create_bus(net, 345), 20),
    lambda net: pp.create_gen(net, 4, 50, in_service=False),
    lambda net: pp.create_shunt(net, 5, 30, in_service=False),
    lambda net: pp.create_line_from_parameters(net, 3, 7, 1, 1, 50, 10, 1, in_service=False),
    lambda net: pp.create_switch(net, 4, 6, "b", closed=False),
]


@settings(max_examples=8)
@given(st.sets(st.sampled_from(range(len(DEAD))), min_size=2))
def test_dead_elements_change_nothing(chosen):
    net = case9()
    for k in sorted(chosen):
        DEAD[k](net)
    assert swing(build(net)) == pytest.approx(plain_swing(), abs=1e-6)


def test_data_on_the_machines_own_base_is_the_same_machine():
    size = np.array([2.475, 1.92, 1.28])
    own = TABLE.assign(sn_mva=100 * size, H=TABLE.H / size, D=TABLE.D / size, xd1=TABLE.xd1 * size)
    assert swing(build(table=own)) == pytest.approx(plain_swing(), abs=1e-6)


def test_at_50_hz_undamped_swings_are_slower_by_the_root_of_five_sixths():
    net, table = case9(), TABLE.assign(D=0)
    net.f_hz, net.line["c_nf_per_km"] = 50, net.line.c_nf_per_km * 60 / 50
    fast, slow = (build(n, table).eigenvalues()[-1].imag for n in (case9(), net))
    assert slow == pytest.approx(fast * np.sqrt(5 / 6))


@pytest.mark.parametrize("name", ["case118", "case300", "case1354pegase"])
def test_the_reduced_network_gives_the_power_flow_of_large_grids(name):
    net = getattr(pandapower.networks, name)()
    model = gk.from_pandapower(net, typical=True)
    assert_gives_the_power_flow(net, model)
    assert any("Typical values" in note for note in gk.simulate(model, 0.1).notes)


def _shifter(net):
    pp.create_transformer_from_parameters(net, 3, 6, 200, 345, 345, 0.2, 12, 0, 0, shift_degree=8)
    pp.set_user_pf_options(net, calculate_voltage_angles=False)


def _three_windings(net):
    ends = [pp.create_bus(net, kv) for kv in (110, 20)]
    pp.create_transformer3w_from_parameters(
        net, 4, *ends, 345, 110, 20, 100, 60, 40, 10, 11, 12, 0.3, 0.3, 0.3, 10, 0.1
    )
    pp.create_load(net, ends[1], 15, 4)


def _voltage_dependent(net):
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0


EXTRAS = [
    _shifter,
    _three_windings,
    _voltage_dependent,
    lambda net: pp.create_switch(net, 4, 2, "l", closed=False),
    lambda net: pp.create_xward(net, 5, 5, 2, 3, 1, 1, 200, 1.0),
    lambda net: pp.create_ward(net, 5, 5, 2, 3, 1),
    lambda net: pp.create_storage(net, 5, 10, 20),
    lambda net: pp.create_motor(net, 6, 8, 0.9),
    lambda net: pp.create_impedance(net, 3, 6, 0.01, 0.2, 100, 0.02, 0.25),
    lambda net: pp.rundcpp(net),
]


@pytest.mark.parametrize("change", EXTRAS)
def test_the_reduced_network_gives_the_power_flow_with_every_kind_of_element(change):
    net = case9()
    change(net)
    before = copy.deepcopy(net)
    model = gk.from_pandapower(net, TABLE.assign(bus=[0, 1, 2]))
    assert nets_equal(net, before)
    assert net.user_pf_options == before.user_pf_options
    net.user_pf_options = {}
    assert_gives_the_power_flow(net, model)


def test_a_trip_gives_the_network_that_is_built_without_the_branch():
    """With no load, no admittance depends on the power flow, so the two must be equal."""
    net = case9()
    _shifter(net)
    net.load["in_service"] = False
    whole = build(net)
    for name, table, index in (("4-7", "trafo", 0), ("8-9", "line", 7)):
        opened = copy.deepcopy(net)
        opened[table].loc[index, "in_service"] = False
        assert whole.without(name).reduced == pytest.approx(build(opened).reduced, abs=1e-8)


def test_an_sgen_is_an_admittance_and_a_slack_without_data_an_infinite_bus():
    net = case9()
    pp.create_sgen(net, 4, 20)
    model = build(net, TABLE[1:])
    assert model.state_names == ["delta_2", "delta_3", "omega_2", "omega_3"]
    assert "constant admittances" in model.notes[0]
    assert "1 sgen" in model.notes[0]
    assert "Bus 1 is an infinite bus" in model.notes[1]


def test_a_generator_out_of_service_keeps_its_row_and_has_no_state():
    net = case9()
    net.gen.loc[1, "in_service"] = False
    assert build(net).state_names == ["delta_1", "delta_2", "omega_1", "omega_2"]


def test_a_net_in_which_every_bus_is_a_slack():
    net = pp.create_empty_network()
    for angle in (10, 0):
        pp.create_ext_grid(net, pp.create_bus(net, 110), va_degree=angle)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 0.3 * 121, 0, 1)
    model = gk.from_pandapower(net, [{"bus": 0, "H": 5, "xd1": 0.2, "D": 0}])
    assert model.outputs(model.equilibrium[None])[0, 4] == pytest.approx(
        np.sin(np.radians(10)) / 0.3
    )


def test_pandapowers_private_matrices_are_laid_out_as_they_are_read():
    net = case9()
    pp.runpp(net, numba=False)
    internal, rows = net._ppc["internal"], net._pd2ppc_lookups["bus"][net.bus.index]
    injected = internal["V"] * np.conj(internal["Ybus"] @ internal["V"]) * net.sn_mva
    assert -injected[rows].real == pytest.approx(net.res_bus.p_mw, abs=1e-6)
    assert {"Yf", "Yt", "branch", "branch_is"} <= internal.keys()
    assert tuple(net._pd2ppc_lookups["branch"]["line"]) == (0, 9)


def write_case(machines="machines.csv"):
    pp.to_json(case9(), "net.json")
    Path("case.toml").write_text(f"network = 'net.json'\nmachines = '{machines}'\nbus_ids = 'name'")


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"encoding": "utf-8-sig"}, ["Bus", "h", "XD1", "d"]),
        ({"encoding": "utf-16", "sep": "\t"}, ["bus", "H (s)", "X'd (pu)", "D"]),
        ({"encoding": "cp1252", "sep": ";", "decimal": ","}, [" BUS ", "H", "x’d", "D"]),
        (None, ["Bus", "H", "Xd1", "D"]),
    ],
)
def test_a_case_file_reads_machine_tables_as_people_save_them(options, names):
    table, file = TABLE.set_axis(names, axis=1).assign(Station="Zürich"), "machines.csv"
    if options is None:
        table.to_excel(file := "machines.xlsx", index=False)
    else:
        table.to_csv(file, index=False, **options)
    write_case(file)
    assert gap_between(gk.load_case("case.toml").eigenvalues(), build().eigenvalues()) < 1e-6


def test_a_json_net_cannot_name_code_to_run():
    write_case()
    TABLE.to_csv("machines.csv", index=False)
    net = json.loads(Path("net.json").read_text())
    net["_object"]["name"] = {"_module": "os", "_class": "mkdir", "_object": "made"}
    Path("net.json").write_text(json.dumps(net))
    assert len(gk.load_case("case.toml").states) == 6
    assert not Path("made").exists()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(H=[5, -1, 3]), "machines.csv, row 3: H is -1 at bus 2, and must be positive"),
        (TABLE.assign(bus=[1, 2, 41]), "row 4: bus 41 is not in the net (buses are named 1 to 9)"),
        (TABLE.assign(bus=[1, 2, 5]), "bus 5 has no generator"),
        (TABLE.assign(H=[5, "five", 3]), "H is 'five', which is not a number"),
        (TABLE.assign(xd1=[0.1, None, 0.1]), "row 3: xd1 is empty"),
        (TABLE.drop(columns="xd1"), "there is no column xd1"),
        (TABLE.drop(columns="bus"), "there is no column bus"),
        (TABLE[:1], "No machine data for the generators at bus 2, 3"),
    ],
)
def test_a_bad_machine_table_gets_one_message_that_names_the_cause(cli, table, message):
    write_case()
    table.to_csv("machines.csv", index=False)
    assert message in cli("cct case.toml --bus 8").error


def test_a_power_flow_that_does_not_converge_says_so():
    net = case9()
    net.load["p_mw"] *= 30
    with pytest.raises(gk.GridkoopError, match="power flow does not converge"):
        build(net)
