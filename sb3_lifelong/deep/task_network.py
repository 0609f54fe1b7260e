"""What a deep model keeps for each named task. Tasks share no weights, so none can overwrite another."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sb3_lifelong.deep.config import Readout
from sb3_lifelong.deep.network import SuccessorNetwork
from sb3_lifelong.storage.tensors import load_module


@dataclass
class TaskNetwork:
    """:param progress: the optimiser's state, which only the task that is being played keeps
    :param n_own: the transitions that were played for it; ``n_logged`` of them came from data sets
    :param fitted_on: the transitions of all tasks at its last fit; ``fitted_on_own`` were its own
    :param can_act: whether it was ever fitted, or is a copy of one that was
    """

    network: SuccessorNetwork
    progress: dict[str, Any] = field(default_factory=dict)
    n_own: int = 0
    n_logged: int = 0
    fitted_on: int = 0
    fitted_on_own: int = 0
    can_act: bool = False

    def state_dict(self) -> dict[str, Any]:
        return {
            "network": self.network.state_dict(),
            "flags": [self.network.is_linear, self.network.imitates],
            "readout": vars(self.network.readout),
            "optimizer": self.progress,
            "counts": [self.n_own, self.n_logged, self.fitted_on, self.fitted_on_own, int(self.can_act)],
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any], new_network: Callable[[Readout], SuccessorNetwork]) -> "TaskNetwork":
        """A state of format 2 has only its counts to offer."""
        if "flags" in state:
            network = new_network(Readout(**{name: value.item() for name, value in state["readout"].items()}))
            network.is_linear, network.imitates = state["flags"].tolist()
            load_module(network, state["network"])
        else:
            network = new_network(Readout.current())
        n_own, n_logged, fitted_on, fitted_on_own, can_act = state["counts"].tolist()
        return TaskNetwork(
            network, state.get("optimizer", {}), n_own, n_logged, fitted_on, fitted_on_own, bool(can_act)
        )
