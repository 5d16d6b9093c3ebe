"""A third party's devices of every kind, and the bundled ones that are wired in the same ways."""

import cmath
import math
from collections.abc import Mapping

import numpy as np
import pytest

import gridkoop as gk
from small_cases import GENROU, SECTIONS, SEXS, dyr, more, raw

EXCITER = f"1 'SEXS' 1 {SEXS} /"
DIP = gk.Fault(2, 0.1, 0.3, impedance=0.1j)
SECONDS = gk.Parameter("s")


class Undervoltage(gk.Device):
    role = "protection"
    parameters: Mapping = {"BUS": gk.Parameter("bus"), "V": gk.Parameter("pu"), "T": SECONDS}

    def diagram(self, d, p):
        return {"trip": d.relay("relay", p.V - d.port("v", at=p.BUS), p.T)}


class Watcher(gk.Device):
    """It reads a branch, and switches a small stabilising signal on and off with the voltage."""

    role = "watcher"
    parameters: Mapping = {
        "FROM": gk.Parameter("bus"),
        "TO": gk.Parameter("bus"),
        "ID": gk.Parameter("id"),
    }

    def diagram(self, d, p):
        branch, v = (p.FROM, p.TO, p.ID), d.port("v")
        low = d.relay("relay", 0.9 - v, 0.1, v - 0.9, 0.2)
        seen = {name: d.port(name, at=branch) for name in "pqv"}
        return {"vs": 1e-9 * low, "low": low} | {f"line_{k}": x for k, x in seen.items()}


class Recovering(gk.Device):
    """An admittance that restores its power."""

    role = "load"
    parameters: Mapping = {"T": SECONDS}

    def diagram(self, d, p):
        vd, vq, g = d.port("vd"), d.port("vq"), d.state("g")
        d.integrator("g", (p.p0 - g * d.port("v") ** 2) / p.T)
        b = -p.q0 / p.v0**2
        return {"id": b * vq - g * vd, "iq": -b * vd - g * vq}


class Echo(gk.Device):
    role = "echo"

    def diagram(self, d, p):
        return {"vcomp": d.port("efd")}


@pytest.fixture(autouse=True)
def registered():
    own = {"UV": Undervoltage, "WATCH": Watcher, "RECOBL": Recovering, "ECHO": Echo}
    gk.register(devices=own)


def case(*records, machine=f"1 'GENROU' 1 {GENROU} /", **sections):
    dyr(*records, machine=machine)
    return gk.load_case(raw(**sections))


def frame(model, seconds, *events, dt=0.01, record=("*",)):
    return gk.simulate(model, seconds, dt, events=events, record=record).to_frame()


def test_a_branch_is_read_as_ohms_law_has_it_and_as_nothing_once_it_is_open():
    run = frame(case(EXCITER, "1 'WATCH' 1 2 3 'B' /"), 2, DIP, gk.Trip("2-3:B", 1.0))
    near, far = (run[f"vm_{k}"] * np.exp(1j * run[f"va_{k}"]) for k in (2, 3))
    power = near * np.conj((near - far) / (0.01 + 0.3j) + 0.01j * near) * (run.index < 0.999)
    assert np.abs(run.line_p_1 + 1j * run.line_q_1 - power).max() < 1e-7
    assert np.abs(run.line_v_1 - run.vm_2).max() < 1e-9


def test_a_relay_keeps_its_delays_and_starts_again_after_a_break():
    model = case(EXCITER, "1 'WATCH' 1 0 0 0 /")
    short = [gk.Fault(2, start, 0.08, impedance=0.1j) for start in (0.1, 0.25)]
    assert frame(model, 1, *short).low_1.max() == 0
    run = frame(model, 1.5, gk.Fault(2, 0.1, 0.15, impedance=0.1j), dt=0.001)
    on, recovered = run.index[run.low_1 > 0.5], run.index[run.v_1 < 0.9][-1]
    assert [on[0], on[-1]] == pytest.approx([0.2, recovered + 0.2], abs=0.02)


def test_a_relay_trips_a_generator_as_an_event_does():
    second = more("generator", "1,'2',30,0,999,-999,1.02,0,100,0,0.25,0,0,1,1")
    other = f"1 'GENROU' 2 {GENROU} /"
    protected = case(other, "1 'UV' 2 2 0.8 0.1 /", **second)
    plain = frame(case(other, **second), 3, DIP, gk.GeneratorTrip("1_2", 0.204))
    run = gk.simulate(protected, 3, events=[DIP], record=["p_1_2"])
    assert np.abs(run.to_frame().delta_1_1 - plain.delta_1_1).max() < 2e-3
    assert np.abs(run.to_frame().p_1_2[0.3:]).max() < 1e-8
    assert "UV.relay_1_2" in run.notes[-1]
    assert protected.watch(run.x).max() < 2


def test_all_kinds_work_in_modes_lifting_screening_and_calibration(cli):
    model = case(EXCITER, "1 'UV' 1 2 0.3 0.5 /", "2 'RECOBL' 1 0.5 /")
    assert np.abs(model.rhs(model.equilibrium)).max() < 1e-9
    after = frame(model, 20, gk.Trip("2-3:A"), dt=0.1)
    assert after.p_load_2.iloc[-1] == pytest.approx(-0.3, abs=1e-4)
    assert "g_load_2" in model.modes(real=True).dominant_state.tolist()
    assert (gk.screen(model).status == "found").all()
    assert "Every equation was proved" in cli("lift case.raw --check").out
    truth = model.tuned({"T_load_2": 0.65})
    run = gk.simulate(truth, 4, 1 / 60, fault=gk.Fault(2, 1, 0.2, impedance=0.1j))
    record = gk.measure(truth, run, 1e-4, machines=["load_2"])
    record.x[:, 2:] *= 1.2  # on the day of the record, the load is not the case's
    fitted = gk.calibrate(model, record, workers=1)
    assert fitted.model.parameters()["T_load_2"] == pytest.approx(0.65, rel=0.03)


def test_a_remote_signal_that_the_terminal_cannot_tell_draws_a_warning():
    near, far = (case(EXCITER, f"1 'UV' 1 {bus} 0.3 0.5 /") for bus in (2, 3))
    assert not near.unseen_inputs(0)
    assert "remote" in far.unseen_inputs(0)[0]


def test_a_loop_with_no_lag_is_refused():
    with pytest.raises(gk.GridkoopError, match=r"vcomp of SEXS.*no lag"):
        case("1 'SEXS' 1 1 0 100 0 -4 5 /", "1 'ECHO' 1 /")


def test_a_compensator_makes_the_exciter_hold_the_voltage_behind_its_impedance():
    # Minus the transformer's impedance, which is the voltage of its high side.
    run = frame(case(EXCITER, "1 'IEEEVC' 1 -0.002 -0.1 /"), 40, gk.LoadStep(2, 0, 30), dt=0.5)
    assert np.abs(run.vcomp_1 - run.vm_2).max() < 1e-9
    error = run.vref_1 - run.vm_2
    assert run.efd_1.iloc[-1] == pytest.approx(100 * error.iloc[-1], abs=1e-3)


def test_the_limiter_waits_for_its_time_and_then_holds_the_field():
    model = case(EXCITER, "1 'MAXEX2' 1 0 2 1.2 4 1.5 4 2 4 1.05 0.02 -1 /")
    run = frame(model, 150, gk.SetPointStep(1, "vref", 0.15), dt=0.05, record=["efd_1", "voel_1"])
    over, acting = run.index[run.efd_1 > 2.4][0], run.index[run.voel_1 < -1e-6][0]
    assert acting - over == pytest.approx(4, abs=0.11)
    assert run.efd_1.iloc[-1] == pytest.approx(2.1, abs=2e-3)


def test_a_governor_drives_its_second_shaft_on_that_units_base():
    second = more("generator", "1,'2',40,0,999,-999,1.02,0,50,0,0.25,0,0,1,1")
    governor = "1 'IEEEG1' 1 1 2 20 0 0 0.1 1 -1 2 0 0.2 0.6 0.3 0 0 0 0 0 0 0 0 0 /"
    run = frame(case(f"1 'GENROU' 2 {GENROU} /", governor, **second), 2, DIP)
    own, driven = (run[name] - run[name].iloc[0] for name in ("pm_1_1", "pm_1_2"))
    assert own.abs().max() > 0.01
    assert np.abs(driven - own / 2).max() < 1e-9


def test_gentpj_starts_on_its_saturated_reactances_and_swings_like_genrou():
    machine = (
        "1 'USRMDL' 1 'GENTPJU1' 1 1 0 16 6 1 8 .03 .4 .05 6.5 0 1.8 1.7 .3 .55 .25 .22 .2 {} /"
    )
    run = frame(case(machine=machine.format(".05 .3 .1")), 0.01).iloc[0]
    voltage = cmath.rect(run.vm_1, run.va_1)
    current = (complex(run.p_1, run.q_1) / voltage).conjugate()
    flux, roots = abs(voltage + 0.2j * current) + 0.1 * abs(current), np.sqrt([0.05, 0.36])
    extra = np.polyval(np.polyfit([1, 1.2], roots, 1), flux) ** 2 / flux
    behind = voltage + 1j * (0.2 + 1.5 / (1 + extra * 1.7 / 1.8)) * current
    assert run.delta_1 == pytest.approx(cmath.phase(behind), abs=2e-4)
    assert run.efd_1 == pytest.approx(
        (1 + extra) * (run.vq_1 + 0.2 * run.id_1) + 1.6 * run.id_1, 3e-4
    )
    fault, plain = gk.Fault(2), f"1 'GENROU' 1 {GENROU.removesuffix('0.05 0.3')} 0 0 /"
    ours, theirs = (
        frame(case(machine=m), 3, fault).delta_1 for m in (machine.format("0 0 0"), plain)
    )
    assert np.abs(ours - theirs).max() < 0.1 * np.ptp(theirs)


def test_a_wind_turbine_has_its_shafts_mode_and_pitches_to_shed_power():
    model = gk.load_case("kundur-wind")
    modes = model.modes()
    assert modes[modes.dominant_state.str.startswith("WTDTA1.t")].frequency_hz.tolist() == [
        pytest.approx(1.8, rel=0.05)
    ]
    end = frame(
        model, 400, gk.SetPointStep(2, "pm0", 0.05), dt=5, record=["pitch_2", "p_2", "wg_2"]
    )
    pitch, power = end.pitch_2.iloc[-1], (end.p_2.iloc[-1] - end.p_2.iloc[0]) / 9
    assert pitch > 5.5
    assert 0.007 * pitch * (pitch - 5) + power == pytest.approx(0.05, abs=1e-3)


def test_the_study_learns_a_wind_plant(cli):
    assert "WTDTA1.torque_2" in cli("study kundur-wind --runs 6 --dictionary lie-plants").out


@pytest.mark.parametrize(("seconds", "left"), [(0.1, 1), (0.3, 0.7)])
def test_distributed_generation_recovers_in_part_from_a_long_dip(seconds, left):
    record = (
        "1 'DERA1' 1 0 0 0 1 1 1 .02 .02 -.1 .1 0 0 .02 .02 0 0 0 0 9 -9 1 0 9 -9 .02 0 0 1.2 "
        "0 .9 1.3 1.2 9 .16 9 9 .7 50 70 1 1 .02 9 .02 .8 1 -1 /"
    )
    run = frame(case(machine=record), 3, gk.Fault(1, 0.1, seconds, impedance=1e-6j))
    assert run.p_1.iloc[-1] == pytest.approx(0.8 * left, abs=0.002)


def test_a_case_whose_only_machine_is_an_infinite_source_runs():
    model = case(machine="", generator=SECTIONS["generator"][1:])
    run = frame(model, 1, gk.Fault(2, 0.1, 0.1, impedance=0.2j))
    assert run.vm_2[0.15] == pytest.approx(0.5, abs=0.03)
    assert math.isclose(run.vm_2.iloc[-1], run.vm_2.iloc[0])
    assert gk.clearing_time(model, 2).seconds is None
