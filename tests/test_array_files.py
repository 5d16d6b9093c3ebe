"""MATLAB, NumPy and Parquet files."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import gridkoop as gk

T = np.arange(50) / 10
X = np.column_stack([np.sin(T), np.cos(T)])
TABLE, NAMES = np.column_stack([T, X]), ["time", "P_a", "P_b"]
CELLS = np.array(NAMES, object)
FORMS = {
    "matrix and names": {"data": TABLE, "names": CELLS, "rate": 10.0},
    "text block": {"sigs": TABLE, "names": NAMES, "title": "a run"},
    "rows": {"data": TABLE.T, "names": CELLS},
    "time apart": {"t": T, "y": X, "labels": CELLS[1:]},
    "vectors": {"time": T, "P_a": X[:, 0], "P_b": X[:, 1], "gains": np.ones(3)},
    "struct": {"run": {"time": T, "P_a": X[:, 0], "P_b": X[:, 1]}},
    "simulink": {
        "out": {
            "time": T,
            "signals": np.array(
                [(X[:, k], 1.0, NAMES[k + 1]) for k in (0, 1)],
                [("values", object), ("dimensions", object), ("label", object)],
            ),
        }
    },
}


def _assert_table(path, names=NAMES[1:]):
    found = gk.read(path)
    assert list(found.names) == list(names)
    assert np.column_stack([found.t, found.x]) == pytest.approx(TABLE)


def _store(group, name, value):
    """Write a value in the layout of version 7.3: transposed, with references for cells."""

    def referred(items):
        held = group.file.require_group("#refs#")
        return np.array(
            [[_store(held, str(len(held)), item).ref] for item in items], h5py.ref_dtype
        )

    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            _store(node, key, item)
    elif (value := np.asarray(value)).dtype.names:
        node, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            node[key] = referred(value[key])
    elif value.dtype == object:
        node, kind = group.create_dataset(name, data=referred(value)), "cell"
    elif value.dtype.kind == "U":
        codes = np.atleast_1d(value)[:, None].view(np.uint32).astype(np.uint16)
        node, kind = group.create_dataset(name, data=codes.T), "char"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


@pytest.mark.parametrize("form", FORMS)
def test_each_layout_in_versions_5_7_and_7_3(form):
    for compressed in (False, True):
        savemat("run.mat", FORMS[form], do_compression=compressed)
        _assert_table("run.mat")
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        for name, value in FORMS[form].items():
            _store(file, name, value)
    with Path("new.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    _assert_table("new.mat")


@pytest.mark.parametrize("form", ["text block", "vectors"])
def test_version_4(form):
    savemat("run.mat", FORMS[form], format="4")
    _assert_table("run.mat")


def test_a_modelica_result_has_aliases_with_signs_and_units():
    result = {
        "Aclass": ["Atrajectory", "1.1", " ", "binNormal"],
        "name": ["Time", "a", "H", "b"],
        "description": ["Time [s]", "Power [MW]", "Inertia [s]", "Angle [rad|deg]"],
        "dataInfo": np.array([[0, 1], [2, 2], [1, 2], [2, -3]]),
        "data_1": np.array([[0, 5.0], [1, 5.0]]),
        "data_2": TABLE * [1, 1, -1],
    }
    savemat("run.mat", result, format="4")
    _assert_table("run.mat", ["a [MW]", "b [rad]"])


def test_dymola_s_own_file(recordings):
    found = gk.read(recordings / "dymola_itaipu.mat")
    constants = int(found.notes[0].split()[2])
    assert (len(found.t), 1 + len(found.names) + constants) == (502, 2601)
    assert found.t[[0, -1]] == pytest.approx([0, 4.65])


def test_andes_s_pair_is_one_recording(cli):
    Path("runs").mkdir()
    np.savez_compressed("runs/out.npz", data=TABLE)
    Path("runs/out.lst").write_text("0, Time [s], Time [s]\n1, P_a, $P_{a,1}$\n2, P_b, $P_b$\n")
    _assert_table("runs/out.npz")
    assert len(cli("assess runs --json").json["recordings"]) == 1
    Path("runs/out.lst").write_text("0, Time [s], Time [s]\n")
    with pytest.raises(gk.GridkoopError, match="not of one run"):
        gk.read("runs/out.npz")


def test_nothing_is_unpickled():
    np.savez("run.npz", data=TABLE, names=CELLS)
    with pytest.raises(gk.GridkoopError, match="never unpickled"):
        gk.read("run.npz")


def test_parquet_with_time_as_a_column_or_as_dates_in_the_index():
    pd.DataFrame(TABLE, columns=NAMES).to_parquet("column.parquet")
    dates = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(T, "s")
    pd.DataFrame(X, dates, NAMES[1:]).to_parquet("index.parquet")
    _assert_table("column.parquet")
    _assert_table("index.parquet")


def test_a_file_with_no_signals_or_too_many_is_refused(monkeypatch):
    savemat("run.mat", {"gain": 3.0})
    with pytest.raises(gk.GridkoopError, match="no vector or matrix"):
        gk.read("run.mat")
    savemat("run.mat", {"data": np.zeros((1000, 3))}, do_compression=True)
    monkeypatch.setattr("gridkoop_readers.matlab_files.MAX_BYTES", 10_000)
    with pytest.raises(gk.GridkoopError, match="unpacks to over"):
        gk.read("run.mat")


@given(name=st.sampled_from(["run.mat", "run.npz", "run.parquet"]), part=st.floats(0.05, 0.7))
def test_a_file_that_is_cut_short_is_refused(name, part):
    savemat("run.mat", FORMS["struct"])
    np.savez("run.npz", data=TABLE)
    pd.DataFrame(TABLE, columns=NAMES).to_parquet("run.parquet")
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(part * len(whole))])
    with pytest.raises(gk.GridkoopError):
        gk.read(name)
