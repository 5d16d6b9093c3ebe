"""dyr files as people keep them, and plants that mix devices with machines."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridkoop as gk
from gridkoop.devices.dyr import read_dyr
from manual import example
from small_cases import GENROU, SEXS, dyr, more, raw

EXCITER = f"1 'SEXS' 1 {SEXS} /"


@pytest.mark.parametrize(
    "record",
    [
        "1,'SEXS  ','1 ',0.1,10,\r\n  100, 1.0D-1,-4,5,/ it's the exciter",
        "// it's here\n@! 1 'SEXS' 1 9 9 9 9 9 9 /\n1 'sexs' 1 .1 10 100 .1 -4 5/",
        "/ 1 'SEXS' 1 9 9 9\n 9 9 9 /\n1 \"SEXS\" * 0.1 10 100 0.1 -4 '5 '\n/",
        "1 SEXS 1 0.1 10\n// a remark\n100 0.1 -4 5 //\nLine 'Toggle' Line_1 1.0 /",
    ],
)
def test_the_habits_of_writing_a_record_change_nothing(record):
    dyr(record)
    assert [v for k, v in gk.load_case(raw()).parameters().items() if "SEXS" in k] == [
        0.1,
        10,
        100,
        0.1,
        -4,
        5,
    ]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("1 'SEXS' 1 0.1 10 100 0.1 -4 /", r"line 3: SEXS takes 6 values \(TA_TB, .*has 5"),
        (
            "1 'SEXS' 1 0.1 -10 100 0.1 -4 5 /",
            r"SEXS.TB \(lag of the compensator\) is -10, and must not be",
        ),
        ("1 'SEXS' 1 0.1 10 1OO 0.1 -4 5 /", "SEXS.K is '1OO', which is not a number"),
        (f"1 'SEXS' 1 {SEXS}\n1 'TGOV1' 1 .05 .5 1 0 2 7 0 /", "line 3: the record has no /"),
        ("1 'SEXS' 1 0.1 10", "cut short"),
        ("1 'SCRX' 1 0.1 10 100 0.1 -4 5 2 0 /", "must be one of 0, 1"),
        ("1 'SEXS 1 0.1 /", "a quote is not closed"),
    ],
)
def test_a_faulty_record_is_refused_with_its_line(record, message):
    dyr(record)
    with pytest.raises(gk.GridkoopError, match=message):
        gk.load_case(raw())


def test_unknown_models_are_one_error_or_are_named_in_every_result(cli):
    dyr("1 'DC9Z' 1 1 2 /", "3 'DC9Z' 1 1 2 /", "0 'USRLOD' * 'CIM9BLU1' 12 1 /")
    with pytest.raises(
        gk.GridkoopError, match=r"DC9Z \(2, at bus 1, 3\); USRLOD:CIM9BLU1 \(1, at bus 0\)"
    ):
        gk.load_case(raw())
    with pytest.warns(gk.GridkoopWarning, match="without the unknown models DC9Z"):
        model = gk.load_case("case.raw", skip_unknown=True)
    run = gk.simulate(model)
    for notes in (
        run.notes,
        gk.measure(model, run).notes,
        gk.clearing_time(model, 2).notes,
        model.modes().attrs["notes"],
        gk.screen(model).attrs["notes"],
    ):
        assert any("DC9Z" in note for note in notes)
    assert "DC9Z" in cli("cct case.raw --bus 2 --skip-unknown").out


@pytest.mark.parametrize(
    ("record", "named"),
    [
        ("'LINK 1' 'CDC4T' 5 15\n 0.05 /", r"CDC4T \(1, at 'LINK 1'\)"),
        ("STATCOM, 'CSTCNT', 1 2 /", r"CSTCNT \(1, at 'STATCOM'\)"),
        ("'DC A' 'USRDCL' 'MYLINE' 18 1 0 /", "USRDCL:MYLINE"),
    ],
)
def test_a_record_that_is_keyed_by_a_name_is_an_unknown_model_like_any(record, named):
    dyr(record, EXCITER)
    with pytest.raises(gk.GridkoopError, match=named):
        gk.load_case(raw())
    for case in ("case.raw", "case.dyr"):
        with pytest.warns(gk.GridkoopWarning, match="without the unknown models"):
            assert "SEXS.K_1" in gk.load_case(case, skip_unknown=True).parameters()


@pytest.mark.parametrize(
    ("records", "message"),
    [
        (
            ["1 'SEXS' 1 0.1 10 100 0.1 0 1.5 /"],
            r"SEXS of machine 1 \([\d.]+ for 1.5\): efd starts beyond its limit",
        ),
        (["2 'SEXS' 7 0.1 10 100 0.1 0 5 /"], "the network lacks: SEXS at 2 id 7"),
        ([f"1 'GENROU' 1 {GENROU.replace('0.25 0.2', '0.25 0.26')} /"], "X'' is below Xl"),
        (
            ["1 'STAB1' 1 6 1.5 2 0.1 2 0.1 0.2 /"],
            "STAB1 of machine 1: it is left out, as no device of the plant takes its vs",
        ),
        (
            [EXCITER, "1 'IEEEST' 1 5 9 0 0 0 0 0 0 0 0 0 0 1 1 1 .1 -.1 0 0 /"],
            "names a bus or branch that is not in service",
        ),
    ],
)
def test_what_the_data_gets_wrong_is_said_and_the_run_stays_flat(records, message):
    dyr(*records)
    with pytest.warns(gk.GridkoopWarning) as caught:
        model = gk.load_case(raw())
    assert any(re.search(message, str(warning.message)) for warning in caught)
    assert np.ptp(gk.simulate(model, 5).x, axis=0).max() < 1e-8


def test_a_plant_that_cannot_rest_is_named():
    dyr(
        EXCITER, "1 'IEEEST' 1 3 0 0 0 0 0 0 0 0 0 0 0 0 1 0.1 1 -1 0 0 /"
    )  # on power, with no washout
    with pytest.warns(gk.GridkoopWarning, match=r"do not start at equilibrium.*_1/dt"):
        gk.load_case(raw())


def test_a_generator_with_no_record_is_a_negative_load_and_units_are_named_by_id():
    units = more(
        "generator",
        "1,'G2',10,0,99,-99,1.02,0,20,0,0.25",
        "1,'W',4,0,0,0,1.02,0,20",
        "1,'X',9,0,9,-9,1.02,0,20,0,0.25,0,0,1,0",
    )
    dyr(f"1 'GENROU' g2 {GENROU} /", f"1 'GENROU' X {GENROU} /")
    model = gk.load_case(raw(**units))
    assert model.state_names[:2] == ["delta_1_1", "delta_1_G2"]
    assert any("no machine record. 4 MW" in note for note in model.notes)
    assert gk.measure(model, gk.simulate(model), 0).columns(["p_1_1", "p_1_G2"])[
        -1
    ] == pytest.approx([0.8, 0.1])


def test_a_machine_plugin_takes_a_record_and_controls():
    raw()
    governor = "1 'TGOV1' 1 0.05 0.5 1 0 0 0 0 /"
    dyr(EXCITER, governor, machine="1 'two-axis' 1 6.5 0.3 0 1.8 8 1.7 0.4 /")
    step = gk.SetPointStep(1, "pref", -0.1, 0.1)
    run = gk.simulate(gk.load_case("case.raw"), 40, 1.0, events=[step], record=["p_1"])
    assert run.columns(["p_1"])[-1, 0] == pytest.approx(0.7, abs=1e-3)
    dyr(governor)
    model = gk.load_case("case.raw", machine={1: "classical"})
    assert model.state_names == ["delta_1", "omega_1", "TGOV1.valve_1"]
    assert model.parameters()["xd1_1"] == 0.3


def test_records_replace_some_rows_of_a_machine_table():
    Path("one.dyr").write_text("3 'GENROU' 1 5.89 .03 .6 .05 3.01 0 1.31 1.26 .18 .25 .15 .1 0 0 /")
    model = gk.load_case("wscc9", dynamics="one.dyr")
    assert "2 classical, 1 GENROU" in model.describe()
    assert gk.clearing_time(model, 8).status == "found"


def test_the_guide_s_exciter_is_the_bundled_one_that_it_copies():
    gk.register(example("exciter.py"))
    runs = []
    for record in (
        "1 'MYEXC' 1 0.02 100 1 10 0.1 5 -4 /",
        "1 'IEEEX1' 1 0.02 100 0.1 10 1 5 -4 1 0 0 1 0 0 0 0 0 /",
    ):
        dyr(record)
        runs.append(
            gk.simulate(gk.load_case(raw()), fault=gk.Fault(2), record=["efd_1"]).columns(["efd_1"])
        )
    assert runs[0].max() == pytest.approx(5)
    assert runs[0] == pytest.approx(runs[1], abs=1e-4)


def test_a_faulty_device_is_blamed_on_its_plugin():
    class Loose(gk.Device):
        def diagram(self, d, p):
            return {"efd": d.state("x")}

    gk.register(devices={"LOOSE": Loose})
    dyr("1 'LOOSE' 1 /")
    with pytest.raises(
        gk.GridkoopError, match=r"device 'LOOSE' of plugin .* no block gives its state LOOSE\.x"
    ):
        gk.load_case(raw())


@settings(max_examples=300)
@given(st.integers(0, 130), st.integers(0, 6), st.text("0123456789,'\"/ \n-+.eE@!*\0é", max_size=6))
def test_a_damaged_dyr_file_is_read_or_refused_and_nothing_else(at, cut, inserted):
    text = dyr(EXCITER).read_text()
    Path("case.dyr").write_text(text[:at] + inserted + text[at + cut :], encoding="utf-8")
    try:
        assert read_dyr("case.dyr").records
    except gk.GridkoopError as error:
        assert "case.dyr" in str(error)  # noqa: PT017
