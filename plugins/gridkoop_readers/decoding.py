"""From bytes to text, in whichever encoding the text was saved."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])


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
    if encoding:
        return raw.decode(encoding, errors="replace").lstrip("\ufeff"), []
    if len(start.rstrip(b"\0").translate(None, _CONTROLS)) < len(start.rstrip(b"\0")):
        return None
    try:
        return raw.decode().lstrip("\ufeff"), []
    except UnicodeDecodeError:
        note = "The text is not UTF-8, and was read as Windows-1252; only names can be affected."
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), [note]
