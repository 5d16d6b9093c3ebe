"""The conditions that a raw file's power flow must meet, checked on pandapower's own results."""

import math
from collections import defaultdict

import pandapower as pp
import pytest

import gridkoop as gk
from gridkoop_networks.raw.reader import read_raw


def assert_power_flow(path):
    """Each load follows its voltage. Each regulated bus is at its set point, or has all its
    generators at the limit on the correct side. Return the net.
    """
    case, net = read_raw(path), gk.read_network(path)
    pp.runpp(net, numba=False)
    voltage, drawn, plants = net.res_bus.vm_pu, defaultdict(complex), defaultdict(list)
    for load in (load for load in case.loads if load.on):
        v = voltage[load.bus]
        drawn[load.bus] += load.power + load.current * v + load.admittance * v**2
    seen = (net.res_load.p_mw + 1j * net.res_load.q_mvar).groupby(net.load.bus).sum()
    assert seen[list(drawn)].tolist() == pytest.approx(list(drawn.values()), abs=1e-3)
    # pandapower's results for generators leave out what their bus's loads draw beyond nominal.
    nominal = (net.load.q_mvar * net.load.in_service).groupby(net.load.bus).sum()
    outputs = net.res_gen.q_mvar.groupby(net.gen.bus).sum()
    for unit in case.generators:
        if unit.on and case.buses[unit.bus].kind == 2:
            plants[unit.bus].append(unit)
    for bus, units in plants.items():
        q = outputs[bus] + (drawn[bus].imag - nominal.get(bus, 0))
        low, high = (sum(unit.q_limits[k] for unit in units) for k in (0, 1))
        error = voltage[units[0].regulated] - units[0].vm
        assert low - 0.01 < q < high + 0.01, bus
        assert abs(error) < 1e-6 or math.isclose(q, high if error < 0 else low, abs_tol=0.01), bus
    return net
