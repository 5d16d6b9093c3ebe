"""From bytes to text, in whichever encoding the text was saved."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])
_STRAY = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]+")
_IN_NUMBER = re.compile(rf"(?<=[\d.]){_STRAY.pattern}(?=[\d.])")


def decode(raw: bytes) -> tuple[str, list[str]] | None:
    """Return the text and any note on it, or None if `raw` is not text."""
    start = raw[:4096]
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    for name, empty, full in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if encoding is None and empty.count(0) > 0.7 * len(empty) and not full.count(0):
            encoding = name
    notes = []
    if encoding:
        text = raw.decode(encoding, errors="replace")
    else:
        start = start.rstrip(b"\0")
        if len(start) - len(start.translate(None, _CONTROLS)) > 2 + len(start) // 200:
            return None
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
            notes.append(
                "The text is not UTF-8, and was read as Windows-1252; only names can be affected."
            )
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if stray := _STRAY.search(text):
        line = text.count("\n", 0, stray.start()) + 1
        notes.append(f"Control bytes were ignored, the first in line {line}.")
        # Inside a number, the byte may have replaced a digit. Such a cell must not pass for one.
        text = _STRAY.sub("", _IN_NUMBER.sub("\ufffd", text))
    return text, notes
