"""Time, dropouts and wrapped angles as recorders write them, and COMTRADE's own habits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridkoop as gk
from gridkoop.recordings.cleaning import cleaned

FRAME = np.arange(600)
T = FRAME / 30
SWING = np.exp(-0.25164 * T) * np.cos(2 * np.pi * 0.8 * T)  # 0.8 Hz, 5 %
WHOLE, PART = FRAME // 30, FRAME % 30 / 30


def assert_the_swing(frame):
    result = gk.assess(pd.DataFrame(frame))
    assert result.modes[["frequency_hz", "damping_pct"]].to_numpy().ravel() == pytest.approx(
        [0.8, 5], rel=5e-3
    )
    return result


TIMES = {
    "C37.118": {"SOC": 1_700_000_000 + WHOLE, "FRACSEC": np.round(PART * 1e6)},
    "a base of 2^24": {"FRACSEC": np.round(PART * 2**24), "SOC": 1_700_000_000 + WHOLE},
    "frame numbers": {"SOC": 1_700_000_000 + WHOLE, "fraction": FRAME % 30},
    "nanoseconds": {"secs": 1_700_000_000 + WHOLE, "nsecs": np.round(PART * 1e9)},
    "a clock": {"Time": [f"10:00:{s:02}" for s in WHOLE], "Microseconds": np.round(PART * 1e6)},
    "Unix ms": {"timestamp": np.round(1.7e12 + 1e3 * T)},
    "Unix ns": {"timestamp": 17 * 10**17 + (1e9 * T).astype(int)},
    "NTP": {"time": 3.9e9 + T},
    ".NET": {"Timestamp": 6384 * 10**14 + (1e7 * T).astype(int)},
    "Windows": {"Timestamp": 1335 * 10**14 + (1e7 * T).astype(int)},
    "Excel": {"Time": 45_400.4 + T / 86_400},
    "MATLAB": {"Time": 739_400.4 + T / 86_400},
    "second of the day": {"Time": 45_400.4 + T},
    "second of the week": {"Time (s)": 500_000 + T},
}


@pytest.mark.parametrize("columns", TIMES.values(), ids=TIMES)
def test_time_is_read_as_pmus_and_historians_write_it(columns):
    frame = pd.DataFrame(columns | {"Frequency": 60 + 0.05 * SWING})
    recording = gk.read(frame)
    assert recording.t - recording.t[0] == pytest.approx(T, abs=6e-4)
    assert recording.names == ["Frequency"]
    assert not assert_the_swing(frame).warnings


def test_dropping_many_rows_is_a_warning():
    result = gk.assess(
        pd.DataFrame({"Time": np.floor(T + 0.3 * np.sin(T)), "f": 60 + 0.05 * SWING})
    )
    assert "Cleaning dropped or changed many rows" in result.warnings[0]


@pytest.mark.parametrize("name", ["Frequency deviation (mHz)", "Frequency (mHz)", "Freq dev"])
@pytest.mark.parametrize("offset", [1, 40, 50])
def test_a_deviation_is_not_an_absolute_frequency(name, offset):
    assert not assert_the_swing({"Time": T, name: offset + 15 * SWING}).notes


def test_a_gradual_collapse_of_frequency_is_kept_and_a_spike_is_not():
    hz = 50 - 12 * (T / 20) ** 8
    hz[100] = 70
    x = cleaned(gk.read(pd.DataFrame({"Time": T, "Frequency": hz}))).x
    assert np.flatnonzero(np.isnan(x)).tolist() == [100]


@given(
    st.floats(-4, 4).filter(lambda drift: abs(drift) > 0.5),
    st.sampled_from([(np.pi, 2 * np.pi), (0, 2 * np.pi), (180, 360), (0, 360)]),
    st.integers(40, 400),
    st.sampled_from([[1], [0, 2], [0, 1, 2]]),
)
def test_angles_under_any_name_are_unwrapped_together_across_a_gap(drift, wrap, start, absent):
    (shift, turn), true = wrap, (drift * T)[:, None] + np.outer(1 + 0.1 * SWING, [0, 0.4, -0.7])
    true *= turn / (2 * np.pi)
    x = (true + shift) % turn - shift
    x[start : start + 100, absent] = np.nan
    result = cleaned(gk.read(gk.Trajectory(T, x, ["North", "South", "V3"])))
    turns = (result.x - true) / turn
    assert np.nanmax(turns, axis=0) == pytest.approx(np.nanmin(turns, axis=0), abs=1e-9)
    assert {channel.kind for channel in result.channels} == {"bus angle"}


def test_a_step_or_a_stated_unit_is_no_wrap():
    step = np.where(T < 10, 150.0, -150.0) + SWING
    saw = (40 * T) % 360
    frame = pd.DataFrame({"Time": T, "flow": step, "P (MW)": saw})
    assert np.array_equal(cleaned(gk.read(frame)).x, np.column_stack([step, saw]))


def comtrade(revision, channels, rows, stamp="01/02/2020,10:00:00.000000", kind="ASCII"):
    lines = [f"S,D,{revision}".rstrip(","), f"{len(channels)},{len(channels)}A,0D", *channels]
    lines += ["50", "1", "50,3", stamp, stamp, kind, *["1"] * bool(revision)]
    Path("r.cfg").write_text("\n".join(lines) + "\n")
    Path("r.dat").write_bytes(rows)
    return gk.read("r.cfg")


ANGLE = "1,G1,,,deg,0.5,1,0,-32767,32767,400,0.1,S"


@pytest.mark.parametrize(
    ("revision", "marker"), [("", "999999"), ("1999", "  99999"), ("2013", ""), ("2013", "99999")]
)
def test_each_revisions_marker_is_a_missing_value(revision, marker):
    recording = comtrade(revision, [ANGLE], f"1,0,2\n2,1,{marker}\n3,2,4\n".encode())
    assert recording.x.ravel() == pytest.approx([2, np.nan, 3], nan_ok=True)


@pytest.mark.parametrize(
    ("kind", "form", "marker"),
    [
        ("BINARY", "<i2", -(2**15)),
        ("BINARY32", "<i4", -(2**31)),
        ("FLOAT32", "<f4", np.finfo("f4").min),
    ],
)
def test_each_binary_marker_is_a_missing_value(kind, form, marker):
    rows = np.array([(1, 0, 2), (2, 1, marker), (3, 2, 4)], f"<u4,<u4,{form}").tobytes()
    recording = comtrade("2013", [ANGLE], rows, kind=kind)
    assert recording.x.ravel() == pytest.approx([2, np.nan, 3], nan_ok=True)


@pytest.mark.parametrize("stamp", ["3/4/24,1:2:3.123", "12/31/2016,23:59:60", ",", "unknown"])
def test_secondary_values_are_scaled_phases_named_and_any_stamp_tolerated(stamp):
    channels = [f"{k},U,{phase},,kV,0.01,0,0,-99,99,400,0.1,S" for k, phase in enumerate("AB", 1)]
    recording = comtrade("1999", channels, b"1,0,2,3\n2,1,2,3\n3,2,2,3\n", stamp)
    assert recording.names == ["U A (kV)", "U B (kV)"]
    assert recording.x[0] == pytest.approx([80, 120])


@pytest.mark.parametrize("byte", ["\x02", "\0", "\x1b"])
def test_a_stray_control_byte_spoils_no_table_but_is_no_digit(byte):
    Path("r.csv").write_text(f"t,a{byte}\n0,1\n1,{byte}2\n2,3\n")
    recording = gk.read("r.csv")
    assert (recording.names, recording.x.ravel().tolist()) == (["a"], [1, 2, 3])
    Path("r.csv").write_text(f"t,a\n0,1\n1,2{byte}5\n2,3\n3,4\n")
    with pytest.raises(gk.GridkoopError, match="Line 3"):
        gk.read("r.csv")


@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("error", ["#VALUE!", "#N/A", "#REF!"])
def test_a_spreadsheets_error_in_a_first_cell_is_one_missing_value(row, error):
    rows = [f"{error if k == row else k + 0.5},{k / 10},{k + 7.5}" for k in range(5)]
    Path("r.csv").write_text("\n".join(["a,time,b", *rows]))
    recording = gk.read("r.csv")
    assert (recording.names, len(recording.t)) == (["a", "b"], 5)
    assert np.argwhere(np.isnan(recording.x)).tolist() == [[row, 0]]
