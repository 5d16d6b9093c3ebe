"""COMTRADE, through the comtrade package."""

import re
import warnings
from pathlib import Path
from typing import Any

import gridkoop as gk

MAX_NUMBERS = 100_000_000
_COUNTS = re.compile(rb"^\s*(\d+)\s*,\s*\d+\s*A\s*,\s*\d+\s*D\s*$", re.IGNORECASE | re.MULTILINE)


def _beside(path: Path, suffix: str) -> Path | None:
    names = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((name for name in names if name.is_file()), None)


def read_record(path: Path, start: bytes) -> Any:
    """Return the analogue channels; `path` is the configuration, its data, or the two in one."""
    if path.suffix.lower() == ".dat" and (configuration := _beside(path, ".cfg")):
        with configuration.open("rb") as stream:
            return read_record(configuration, stream.read(len(start) + 4096))
    counts = _COUNTS.search(b"\n".join(start.splitlines()[:3]))
    if counts is None:
        return None
    try:
        import comtrade
    except ImportError:
        raise gk.GridkoopError(
            "Reading COMTRADE needs an extra: pip install 'gridkoop[comtrade]'."
        ) from None
    import numpy as np
    import pandas as pd

    from gridkoop_readers.decoding import decode

    settings, data = _parts(path)
    text, notes = decode(settings) or ("", [])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if int(counts[1]) > text.count("\n"):
                raise ValueError("it lists more channels than it has lines")
            header = comtrade.Cfg(ignore_warnings=True)
            header.read(text)
            # The package allocates what the header claims, so the claim is checked first.
            samples = header.sample_rates[-1][1]
            if samples * (header.channels_count + 1) > MAX_NUMBERS or samples > len(data) / 4:
                raise ValueError(
                    f"it claims {samples:,} samples, more than it holds or than can be read"
                )
            record = comtrade.Comtrade(
                ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True
            )
            record.read(
                text, data.decode("latin-1").splitlines() if header.ft.upper() == "ASCII" else data
            )
    except Exception as error:
        raise gk.GridkoopError(f"This COMTRADE record is damaged: {error}.") from error
    times = np.asarray(record.time)
    if len(times) > 2 and times[-1] == 0:
        raise gk.GridkoopError(
            f"This COMTRADE record is cut short: it should have {samples:,} samples."
        )
    names = [
        f"{c.name.strip()} ({c.uu.strip()})" if c.uu.strip() else c.name.strip()
        for c in header.analog_channels
    ]
    frame = pd.DataFrame(
        np.column_stack([times, *record.analog]), range(1, len(times) + 1), ["Time (s)", *names]
    )
    if header.status_count:
        notes.append(f"Left out {header.status_count} status channels.")
    frame.attrs["notes"] = notes
    return frame


def _parts(path: Path) -> tuple[bytes, bytes]:
    raw = path.read_bytes()
    sections = re.split(
        rb"(?im)^(?:\xef\xbb\xbf)?--- *file type: *(CFG|INF|HDR|DAT)"
        rb"[^\n]*?(?:: *(\d+) *)?--- *\r?\n",
        raw,
        maxsplit=4,
    )
    if len(sections) > 1:
        found = {
            kind.upper(): content[: int(size)] if size else content
            for kind, size, content in zip(
                sections[1::3], sections[2::3], sections[3::3], strict=True
            )
        }
        return found.get(b"CFG", b""), found.get(b"DAT", b"")
    if (data := _beside(path, ".dat")) is None:
        raise gk.GridkoopError(f"This COMTRADE configuration needs {path.stem}.dat beside it.")
    if data.stat().st_size > 8 * MAX_NUMBERS:
        raise gk.GridkoopError(f"{data.name} is past the limit of {8 * MAX_NUMBERS:,} bytes.")
    return raw, data.read_bytes()
