"""numba's cache of compiled kernels, made safe against damaged files and a full disk."""

import contextlib
import hashlib
import pickle
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A file that cannot be read is a miss. The kernel is then compiled, and written over it."""

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # damaged bytes make pickle raise almost anything
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        packed = self._dump(data)
        super()._save_data(name, (hashlib.sha256(packed).digest(), packed))

    def _load_data(self, name: str) -> Any:
        # Damaged machine code would unpickle, and then crash or compute something else.
        with contextlib.suppress(Exception):
            checksum, packed = super()._load_data(name)
            if hashlib.sha256(packed).digest() == checksum:
                return pickle.loads(packed)  # noqa: S301 - numba's own cache, never a user's file
        return None


class KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)
