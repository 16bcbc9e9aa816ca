"""Numba's cache of compiled kernels, made to bear damage: machine code must be whole before it runs."""

import contextlib
import hashlib
import pickle
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_DIGEST = 32


class _CheckedFiles(IndexDataCacheFile):
    """What cannot be read counts as absent, so that it is compiled and written again."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # a damaged pickle can raise anything
            return {}

    def save(self, key: Any, data: Any) -> None:
        payload = self._dump((key, data))
        super().save(key, hashlib.sha256(payload).digest() + payload)

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):
            stored = super().load(key)
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                own_key, data = pickle.loads(stored[_DIGEST:])
                if own_key == key:  # a damaged index could point at another signature's code
                    return data
        return None


class CheckedCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def is_empty(self) -> bool:
        return not self._cache_file._load_index()

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):  # on a full disk, the kernel is compiled again next time
            super().save_overload(signature, result)
