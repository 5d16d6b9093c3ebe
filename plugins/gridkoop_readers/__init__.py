"""The bundled file formats. Each looks at the content, and returns None for another's file."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gridkoop as gk


def _start(path: Path, size: int = 4096) -> bytes:
    with path.open("rb") as stream:
        return stream.read(size)


def psse(path: Path) -> Any:
    """PSS/E channel files (.out, .outx)."""
    if not _start(path).startswith(b"FuP_pHyS"):
        return None
    from gridkoop_readers.psse_binary import read_channels

    return read_channels(path)


def pslf(path: Path) -> Any:
    """PSLF channel files (.chf): recognised, to say how to export them."""
    start = _start(path, 96)
    if b"Time, sec." in start and b"\0\0" in start:
        raise gk.GridkoopError(
            "This is a PSLF channel file, whose binary layout is not published. Open it in "
            "PSLF's Plot program and export the channels as CSV or COMTRADE."
        )
    return None


def comtrade(path: Path) -> Any:
    """COMTRADE records (.cfg with .dat, or .cff); needs the comtrade extra."""
    from gridkoop_readers.comtrade_files import read_record

    return read_record(path, _start(path))


def matlab(path: Path) -> Any:
    """MATLAB files, Dymola's and OpenModelica's too; version 7.3 needs the matlab extra."""
    from gridkoop_readers import matlab_files, matlab_tables

    kind = matlab_files.version(_start(path, 128))
    return kind and matlab_tables.table_of(matlab_files.variables(path, kind))


def npz(path: Path) -> Any:
    """NumPy archives, and ANDES's with its .lst."""
    from gridkoop_readers.arrays import read_npz

    return read_npz(path) if _start(path, 4) == b"PK\x03\x04" else None


def parquet(path: Path) -> Any:
    """Parquet tables; needs the parquet extra."""
    from gridkoop_readers.arrays import read_parquet

    return read_parquet(path) if _start(path, 5) == b"PAR1\x15" else None


def excel(path: Path, cells: bool = False) -> Any:
    """Excel workbooks (.xlsx, .xls); needs the excel extra."""
    start = _start(path, 8)
    if not start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return None
    from gridkoop_readers.workbooks import read_workbook

    return read_workbook(path, zipped=start.startswith(b"PK"), cells=cells)


def pcap(path: Path) -> Any:
    """Captures of C37.118 streams (.pcap, .pcapng)."""
    if _start(path, 4).hex() not in ("a1b2c3d4", "d4c3b2a1", "a1b23c4d", "4d3cb2a1", "0a0d0d0a"):
        return None
    from gridkoop_readers.c37118.captures import read_capture

    return read_capture(path)


def naspi(path: Path) -> Any:
    """The IEEE-NASPI contest's BusVolMag.txt, BusVolAng.txt, LinCurMag.txt and LinCurAng.txt."""
    if not _start(path, 16).removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith(b"'time'"):
        return None
    from gridkoop_readers.contest import QUANTITIES, read_contest_file

    return read_contest_file(path) if path.stem.lower() in QUANTITIES else None


def text(path: Path, cells: bool = False) -> Any:
    """Delimited text, gzipped or not: simulator and PMU exports, and gridkoop's own."""
    from gridkoop_readers.delimited import read_delimited

    return read_delimited(path, cells)


@gk.hookimpl
def gridkoop_readers() -> dict[str, Callable[[Path], Any]]:
    readers = (psse, pslf, matlab, npz, parquet, pcap, naspi, comtrade, excel, text)
    return {reader.__name__: reader for reader in readers}


def synchrophasors() -> SimpleNamespace:
    """IEEE C37.118.2, of 2005 and 2011."""
    from gridkoop_readers.c37118.client import Client
    from gridkoop_readers.c37118.server import Server

    return SimpleNamespace(client=Client, server=Server)


@gk.hookimpl
def gridkoop_protocols() -> dict[str, Callable[[], Any]]:
    return {"c37.118": synchrophasors}
