"""What the callbacks share."""

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import HumanOutputFormat, KVWriter, TensorBoardOutputFormat


class EventCallback(BaseCallback):
    """Keeps a history of events, and logs each at its own timestep."""

    _columns: tuple[str, ...]

    def __init__(self, verbose: int = 0) -> None:
        super().__init__(verbose)
        self._history: dict[str, list[float]] = {name: [] for name in self._columns}

    @property
    def history(self) -> dict[str, np.ndarray]:
        """One array per column, with one entry per event."""
        return {name: np.array(values) for name, values in self._history.items()}

    def _keep(self, **row: float) -> None:
        for name, values in self._history.items():
            values.append(row[name])

    def _log(self, values: dict[str, float], timestep: int) -> None:
        """The logger keeps one value per key between dumps, and each dump prints a table. So events go straight to the
        files, and the console shows the latest at its next dump."""
        row = {**values, "time/total_timesteps": timestep}
        excluded: dict[str, tuple[str, ...]] = {
            **dict.fromkeys(values, ("",)),
            "time/total_timesteps": ("tensorboard",),
        }
        for output in self.logger.output_formats:
            if isinstance(output, HumanOutputFormat):
                for key, value in values.items():
                    self.logger.record(key, value, exclude=("tensorboard", "csv", "json"))
            elif type(output) is TensorBoardOutputFormat:  # its own write waits for the disk, longer than an episode
                for key, value in values.items():
                    output.writer.add_scalar(key, value, timestep)
            elif isinstance(output, KVWriter):
                output.write(dict(row), dict(excluded), timestep)

    def _on_training_end(self) -> None:
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                output.writer.flush()
