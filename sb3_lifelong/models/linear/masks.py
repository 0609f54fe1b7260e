"""The valid actions of the states that a linear model plans over."""

from typing import Any

import numpy as np

from sb3_lifelong.features.encoders import Domain
from sb3_lifelong.features.states import RowIndex


class MaskIndex:
    """Each state has the last mask that was seen there. Where none was, every action is valid."""

    def __init__(self, domain: Domain) -> None:
        self._index = RowIndex(domain.codec.size, domain.codec.dtype)
        self._masks = np.ones((1, domain.n_actions), dtype=bool)  # the last row is for the other states

    def update(self, rows: np.ndarray, masks: np.ndarray) -> None:
        if (is_known := masks.any(1)).any():
            ids = self._index.add(rows[is_known])
            if len(self._index) >= len(self._masks):
                self._masks = np.vstack([self._masks, np.ones((len(self._index), masks.shape[1]), dtype=bool)])
            self._masks[ids] = masks[is_known]

    def of(self, rows: np.ndarray) -> np.ndarray | None:
        """``[B, A]``; None if no mask was ever seen."""
        return self._masks[self._index.find(rows)] if len(self._index) else None

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._index.rows(), "masks": self._masks[: len(self._index)]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.update(state["rows"].cpu().numpy(), state["masks"].cpu().numpy())
