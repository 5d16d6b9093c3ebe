"""PSS/E channel files, in the layout worked out from examples. What does not fit is refused."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gridkoop as gk

_MAGIC = b"FuP_pHySPCD%"
_NAME, _TITLES, _END = 32, 120, -9999


def read_channels(path: Path) -> Any:
    raw = path.read_bytes()
    refusal = (
        "This PSS/E file does not have the known layout ({}). Export it as CSV from PSSPLT or "
        "dyntools."
    )
    if not raw.startswith(_MAGIC) or len(raw) < 20:
        raise gk.GridkoopError(refusal.format("its header differs"))
    stated, version = np.frombuffer(raw, "<f4", 2, 12).tolist()
    if version != 2.0 or not (
        1 <= stated <= (len(raw) - 20 - _TITLES) / _NAME and stated.is_integer()
    ):
        raise gk.GridkoopError(refusal.format("its version or channel count differs"))
    count = int(stated)
    names = [
        " ".join(raw[20 + _NAME * k :][:_NAME].decode("latin-1").replace("\0", " ").split())
        for k in range(count)
    ]
    first = 20 + _NAME * count + _TITLES
    body = np.frombuffer(raw, "<f4", (len(raw) - first) // 4, first)
    whole = len(body) // (count + 2)
    records, rest = (
        body[: whole * (count + 2)].reshape(whole, count + 2),
        body[whole * (count + 2) :],
    )
    if not whole or (records[:, 0] != count).any():
        raise gk.GridkoopError(refusal.format("its records are not of its channel count"))
    with np.errstate(invalid="ignore"):
        frame = pd.DataFrame(
            records[:, 1:].astype(float), range(1, whole + 1), ["Time (s)", *names]
        )
    if rest.tolist() != [0, _END]:
        frame.attrs["notes"] = [
            "The file has no end mark, so it may be cut short; its whole records were read."
        ]
    return frame
