"""What the engine of a value network keeps for each named task."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sb3_lifelong.deep.config import Readout
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.nn.modules import load_module
from sb3_lifelong.nn.optimizer import OptimizerState


@dataclass
class TaskNetwork:
    """Tasks share no weights, so none can overwrite another.

    :param optimizer: its state, which only the task that is being played keeps
    :param n_logged: its own transitions that came from data sets
    :param fitted_on: the transitions of all tasks at its last fit; ``fitted_on_own`` were its own
    :param can_act: whether it was ever fitted
    """

    network: SuccessorNetwork
    optimizer: OptimizerState = field(default_factory=dict)
    n_logged: int = 0
    fitted_on: int = 0
    fitted_on_own: int = 0
    can_act: bool = False

    def take_over(self, fitted: SuccessorNetwork, n_samples: int, n_own: int) -> None:
        """In place, since a program may hold the network's parameters."""
        self.network.load_state_dict(fitted.state_dict())
        self.network.is_linear, self.network.imitates = fitted.is_linear, fitted.imitates
        self.network.reward_offset, self.network.discount = fitted.reward_offset, fitted.discount
        self.fitted_on, self.fitted_on_own, self.can_act = n_samples, n_own, True

    def state_dict(self) -> dict[str, Any]:
        return {
            "network": self.network.state_dict(),
            "flags": [self.network.is_linear, self.network.imitates],
            "offset": [self.network.reward_offset, self.network.discount],
            "readout": vars(self.network.readout),
            "optimizer": self.optimizer,
            "counts": [self.n_logged, self.fitted_on, self.fitted_on_own, int(self.can_act)],
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any], new_network: Callable[[Readout], SuccessorNetwork]) -> "TaskNetwork":
        """A task may have no network yet."""
        network = new_network(Readout(**state["readout"]) if "readout" in state else Readout.current())
        if "readout" in state:
            network.is_linear, network.imitates = state["flags"].tolist()
            network.reward_offset, network.discount = state["offset"].tolist()
            load_module(network, state["network"])
        n_logged, fitted_on, fitted_on_own, can_act = state["counts"].tolist()
        return TaskNetwork(network, state.get("optimizer", {}), n_logged, fitted_on, fitted_on_own, bool(can_act))
