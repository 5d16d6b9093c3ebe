"""Which column of a PMU record is which quantity of which plant."""

import numpy as np
import pandas as pd
import pytest

import gridkoop as gk
from gridkoop.recordings.channels import describe_channel
from gridkoop.recordings.terminal_columns import Place, match_terminals

PLACES = [
    Place(name, bus, 100, 20)
    for name, bus in (
        ("1", "1"),
        ("2", "2"),
        ("30", "30"),
        ("7_A", "7"),
        ("7_B", "7"),
        ("north", "9"),
    )
]


def matched(*headers):
    found = match_terminals([describe_channel(h, (h,)) for h in headers], PLACES, {})
    return {f"{q}_{name}": headers[k] for name, own in found.items() for q, k in own.items()}


def test_the_power_of_a_bus_is_that_of_all_its_units():
    assert set(matched("Bus 7 MW")) == {"p_7_A", "p_7_B"}


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("vr_1", "vr_1"),
        ("p_7_B", "p_7_B"),
        ("V30 mag", "vm_30"),
        ("Unit 2 P (MW)", "p_2"),
        ("BUS2 V Mag (kV)", "vm_2"),
        ("Bus 7 voltage angle", "va_7_A va_7_B"),
        ("BUS 7 GEN B MW", "p_7_B"),
        ("GEN2.V1.MAG", "vm_2"),
        ("GEN2.I1.ANG", "ia_2"),
        ("GEN1.I1.MAG", "im_1"),
        ("GEN2:Current Angle", "ia_2"),
        ("GEN2.Phase1.Voltage.Magnitude", "vm_2"),
        ("GEN2 CurrentAng", "ia_2"),
        ("CO_GEN30:IPHM", "im_30"),
        ("SUB_NORTH:V1LPM:Angle", "va_north"),
        ("POWR 7[RIVER 1     20.000]A", "p_7_A"),
        ("VOLT 30 [PLANT 2 20.000]", "vm_30"),
    ],
)
def test_a_header_that_names_its_plant_and_quantity_is_matched(header, keys):
    assert list(matched(header)) == keys.split()


@pytest.mark.parametrize(
    "header",
    [
        "RIVERSIDE.V1.MAG",
        "V1 mag",
        "i1_angle",
        "U1 (kV)",
        "V2 mag",
        "GEN1.V2.MAG",
        "GEN1 negative sequence voltage magnitude",
        "PMU 2 voltage magnitude",
        "RIVERSIDE UNIT 1 MW",
        "RIVERSIDE.Phase1.Voltage.Magnitude",
        "CO_RIVERSIDE-PM1:PosSeq_VoltageMagnitude",
        "RIVERSIDE 30 kV voltage",
        "BUS1 to BUS5 MW",
        "Line 2 current magnitude",
        "BUS 5 GEN 1 MW",
        "Bus 7 unit C MW",
        "BUS 7 GEN 3 MW",
    ],
)
def test_weak_evidence_matches_nothing(header):
    assert not matched(header)


def test_the_positive_sequence_goes_before_the_phases():
    headers = (f"GEN2.{part}.Voltage.Magnitude" for part in ("PhaseA", "PhaseB", "Phase1"))
    assert matched(*headers) == {"vm_2": "GEN2.Phase1.Voltage.Magnitude"}


def test_the_result_lists_the_columns_that_it_used_and_those_it_did_not(case):
    model = case("kundur-detailed")
    run = gk.simulate(model, 3, 1 / 30, fault=gk.Fault(7, 1.0, 0.08, impedance=0.05j))
    frame = gk.measure(model, run, 1e-3, machines=[2]).to_frame()
    frame = frame.rename(columns={"vr_2": "GEN2 V real"}).assign(**{"SITE.V1.MAG": 1.0})
    notes = " ".join(gk.validate(model, frame, workers=1).notes)
    assert "machine 2 has vr = 'GEN2 V real'." in notes
    assert "are not used: SITE.V1.MAG" in notes


@pytest.mark.parametrize("saved", [True, False])
@pytest.mark.parametrize(
    "word", ["No Data", "Bad Input", "I/O Timeout", "Comm Fail", "[-11059] No Good Data For Calc"]
)
def test_a_historians_placeholder_is_a_missing_value(word, saved):
    frame = pd.DataFrame({"t": np.arange(30.0), "P": np.arange(30) + 0.5}).astype({"P": object})
    frame.loc[[0, 7, 29], "P"] = word
    frame.to_csv("export.csv", index=False)
    record = gk.read("export.csv" if saved else frame)
    assert np.flatnonzero(np.isnan(record.x)).tolist() == [0, 7, 29]
    assert f"3 of '{word}'" in " ".join(record.notes)
