"""The last few distinct rows seen."""

import numpy as np


class Recent:
    def __init__(self, size: int, dtype: np.dtype | type, capacity: int = 64) -> None:
        self._size, self._dtype, self.capacity = size, dtype, capacity
        self._keys: dict[bytes, None] = {}

    def add(self, row: np.ndarray) -> None:
        key = row.astype(self._dtype, copy=False).tobytes()
        self._keys.pop(key, None)
        self._keys[key] = None
        if len(self._keys) > self.capacity:
            del self._keys[next(iter(self._keys))]

    def last(self) -> np.ndarray:
        return np.frombuffer(next(reversed(self._keys)), self._dtype)

    def rows(self) -> np.ndarray:
        """Oldest first."""
        return np.frombuffer(bytearray().join(self._keys), self._dtype).reshape(-1, self._size)

    def reset(self, rows: np.ndarray) -> None:
        self._keys = {}
        for row in rows:
            self.add(row)
