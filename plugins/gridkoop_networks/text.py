"""The text of a network's file."""

import gzip
import re
import zlib
from pathlib import Path

import gridkoop as gk

MAX_BYTES = 200_000_000


def text_of(path: Path, most: int = MAX_BYTES, whole: bool = True) -> str:
    """Return the text, unpacked and in whichever encoding; unless `whole`, only its opening."""
    with path.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if packed else path.open("rb") as source:
            data = source.read(most + whole)
    except (OSError, EOFError, zlib.error) as error:
        raise gk.GridkoopError(f"{path.name} cannot be unpacked: {error}.") from None
    if len(data) > most:
        raise gk.GridkoopError(f"{path.name} is too large: the limit is {most:,} bytes of text.")
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r*\n|\r", "\n", text).removeprefix("ï»¿").lstrip("\ufeff").rstrip("\0\x1a")
