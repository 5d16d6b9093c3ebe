"""The variables of a MATLAB file, as arrays, texts, lists and dicts. Objects are left out."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

import gridkoop as gk

MAX_BYTES = 1_000_000_000
_DEEPEST, _COMPRESSED, _CHUNK = 8, 15, 1 << 14


def version(start: bytes) -> int | None:
    """Return 4, 5 (which stands for 5 to 7) or 73, if a file that starts so is MATLAB's."""
    if start[126:128] in (b"IM", b"MI") and b"\0" in start[124:126]:
        return 73 if b"\x02" in start[124:126] else 5
    for order in "<>" if len(start) > 24 else "":
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", start)
        sized = min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 65
        if sized and 0 <= kind < 1053 and start[19 + length : 20 + length] == b"\0":
            return 4 if start[20 : 19 + length].decode("latin-1").isidentifier() else None
    return None


def variables(path: Path, kind: int) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        if kind == 73:
            return _hdf5(path)
        if kind == 5:
            _check_unpacked_size(path)
        with warnings.catch_warnings(), path.open("rb") as stream:
            warnings.simplefilter("ignore")
            found = loadmat(stream, chars_as_strings=False)
        return {name: _plain(value, 0) for name, value in found.items() if name[:2] != "__"}
    except gk.GridkoopError:
        raise
    except (MatReadError, OSError, ValueError, TypeError, LookupError, zlib.error) as error:
        raise gk.GridkoopError(f"This MATLAB file is damaged or cut short: {error}.") from None


def _too_large() -> gk.GridkoopError:
    return gk.GridkoopError(f"It unpacks to over {MAX_BYTES / 1e9:g} GB. Save fewer variables.")


def _check_unpacked_size(path: Path) -> None:
    with path.open("rb") as stream:
        order, total = "<" if stream.read(128)[126:] == b"IM" else ">", 0
        while len(tag := stream.read(8)) == 8:
            kind, size = struct.unpack(f"{order}2I", tag)
            end = stream.tell() + size
            if kind == _COMPRESSED:  # the variable's own tag, inside, has its full size
                inner = zlib.decompressobj().decompress(stream.read(min(size, _CHUNK)), 8)
                size = struct.unpack(f"{order}2I", inner.ljust(8, b"\0"))[1]
            if (total := total + size) > MAX_BYTES:
                raise _too_large()
            stream.seek(end)


def _plain(value: Any, depth: int) -> Any:
    """A block of characters stays an array, as Dymola writes its names in columns."""
    if type(value) is not np.ndarray or depth > _DEEPEST:
        return None
    if value.dtype.names:
        items = [
            {name: _plain(item[name], depth + 1) for name in value.dtype.names}
            for item in value.ravel("F")
        ]
        return items[0] if len(items) == 1 else items
    if value.dtype.kind == "O":
        return [_plain(item, depth + 1) for item in value.ravel("F")]
    return value


def _hdf5(path: Path) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise gk.GridkoopError(
            "A MATLAB file of version 7.3 needs h5py: pip install 'gridkoop[matlab]'."
        ) from None
    total = 0

    def plain(node: Any, depth: int) -> Any:
        nonlocal total
        kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
        if (
            depth > _DEEPEST
            or "MATLAB_object_decode" in node.attrs
            or "MATLAB_sparse" in node.attrs
        ):
            return None
        if isinstance(node, h5py.Group):
            own = [
                k for k in node if k[0] != "#" and type(node.get(k, getlink=True)) is h5py.HardLink
            ]
            fields = {name: plain(node[name], depth + 1) for name in own}
            # An array of structs has a reference for each of its items in every field.
            if fields and kind and not any("MATLAB_class" in node[name].attrs for name in own):
                return [
                    dict(zip(own, item, strict=True)) for item in zip(*fields.values(), strict=True)
                ]
            return fields
        if (total := total + node.nbytes + 1000) > MAX_BYTES:
            raise _too_large()
        if node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:
            return None
        values = np.atleast_2d(node[()])
        if h5py.check_ref_dtype(node.dtype):
            return [plain(node.file[reference], depth + 1) for reference in values.ravel()]
        if values.dtype.names == ("real", "imag"):
            return (values["real"] + 1j * values["imag"]).T
        return values.T.astype(np.uint32).view("U1") if kind == "char" else values.T

    with h5py.File(path, "r") as file:
        return dict(plain(file, 0))
