"""Finding a table's state that was rounded on its way: by ``VecNormalize``, or by a data set's storage."""

import numpy as np
import torch as th
from torch import nn

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.states import StateCodec

_ROUNDING = 1e-5  # of a coordinate's range
_NEAR = 0.25  # of the distance from a state to its own nearest neighbour
_MISSES_THAT_MATTER = 20  # in a row


class NearestState(nn.Module):
    """Replaces each row by the nearest of ``states``, if that is within ``radius``. An export holds one too."""

    states: th.Tensor
    unit: th.Tensor

    def __init__(self, states: np.ndarray, is_image: bool, radius: float) -> None:
        super().__init__()
        spans = np.ptp(states.astype(np.float64), axis=0)
        spans = np.where((spans > 0) & (not is_image), spans, spans.max() or 1.0)
        self.register_buffer("states", th.tensor(states, dtype=th.float64, device="cpu"))
        self.register_buffer("unit", th.tensor(spans * len(spans) ** 0.5, device="cpu"))
        self._radius = radius

    def distances(self, rows: th.Tensor) -> th.Tensor:
        """``[B, S]``, as a root mean square."""
        return ((rows.double().unsqueeze(1) - self.states) / self.unit).square().sum(2).sqrt()

    def forward(self, rows: th.Tensor) -> th.Tensor:
        distances, nearest = self.distances(rows).min(1)
        return th.where(distances.unsqueeze(1) <= self._radius, self.states[nearest], rows.double())


class Recognition:
    """A table finds states by their bytes. Real numbers that miss only by rounding are found all the same; after a data
    set, whose storage may be lossy, the nearest state is played. Misses that suggest other states are reported."""

    def __init__(self, codec: StateCodec, reporter: Reporter, states: np.ndarray, has_data_set: bool) -> None:
        self._reporter, self._has_data_set, self._n_misses = reporter, has_data_set, 0
        self._known = {row.tobytes() for row in states}
        self.nearest = NearestState(states, codec.is_image, np.inf if has_data_set else _ROUNDING)

    def _is_near(self, row: th.Tensor) -> bool:
        distance, index = self.nearest.distances(row)[0].min(0)
        others = self.nearest.distances(self.nearest.states[index, None])[0]
        return bool(others.any() and distance < _NEAR * others[others > 0].min())

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.copy()
        for index, row in enumerate(rows):
            if row.tobytes() not in self._known:
                given = th.tensor(row[None], device="cpu")
                rows[index] = self.nearest(given)[0].numpy()
                is_found = rows[index].tobytes() in self._known
                if not is_found or (self._has_data_set and not self._is_near(given)):
                    self._n_misses += 1
                    if self._n_misses >= _MISSES_THAT_MATTER or (not is_found and self._is_near(given)):
                        self._report()
                    continue
            self._n_misses = 0
        return rows

    def check(self, rows: np.ndarray) -> None:
        """Of states that are about to be learned, after a data set."""
        new = [row for row in rows[:8] if row.tobytes() not in self._known]
        if any(self._is_near(th.tensor(row[None], device="cpu")) for row in new):
            self._report()

    def _report(self) -> None:
        self._reporter.warn(
            "unmet states",
            "This model is a table, and the states that it is given are not those that it learned, so it may play "
            "nonsense. Were they rounded, compressed, or normalised in another way? Give them in one form, or pass "
            "features=Learned(), which generalises.",
        )
