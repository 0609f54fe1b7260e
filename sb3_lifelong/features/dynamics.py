"""Random Fourier features of a learned model's predicted next state.

If the next state is the prediction plus noise, the expected next value is linear in these features, as a linear MDP
asks (Ren et al., 2023). No reward shapes them.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from torch import nn
from torch.nn import functional

from sb3_lifelong.agent.states import Domain
from sb3_lifelong.agent.transitions import Transitions
from sb3_lifelong.features.blocks import Features, WideFeatures
from sb3_lifelong.features.encoders import Encoder
from sb3_lifelong.features.maps import FeatureMap
from sb3_lifelong.nn.dynamics import WEIGHT_DECAY, DynamicsModel, Steps, batch_shape
from sb3_lifelong.nn.modules import load_module
from sb3_lifelong.nn.optimizer import Optimizer
from sb3_lifelong.nn.torch_state import own_torch_state

_WIDTHS, _N_UPDATES, _LEARNING_RATE = (64, 64), 600, 2e-3
_TAIL = 3  # degrees of freedom of the frequencies, which makes the kernel Matérn's
_ACTION_WEIGHT = 0.1  # of a feature for each action, through which a reward can depend on it


@dataclass(frozen=True)
class Dynamics(FeatureMap):
    """Random Fourier features of the next state, as a small network predicts it. For states of a few real numbers.

    The network is fitted again each time that the data has grown by half. In between, these are fixed features. A
    trained model's ``features`` can be called, and given to another model, which keeps them frozen.

    :param n_features: how many there are, beside a constant and one for each action
    :param bandwidth: the kernel's length, in deviations of the states
    """

    n_features: int = 512
    bandwidth: float = 1.5

    def __post_init__(self) -> None:
        if not (isinstance(self.n_features, int) and self.n_features >= 2 and 0 < self.bandwidth < math.inf):
            raise ValueError(f"Dynamics needs a whole n_features >= 2 and bandwidth > 0; got {self}.")

    def _encoder(self, domain: Domain) -> Encoder:
        if domain.codec.is_image:
            raise ValueError("Dynamics needs states that are vectors, and these are images: pass features=Learned().")
        with own_torch_state(0), th.device("cpu"):
            return DynamicsEncoder(domain, NextStateFeatures(domain.codec.size, domain.n_actions, self))


class NextStateFeatures(nn.Module):
    """``[B, D] -> [B, A, d]``, in double precision so that a state's features do not depend on its batch."""

    frequencies: th.Tensor
    actions: th.Tensor

    def __init__(self, state_size: int, n_actions: int, features: Dynamics) -> None:
        super().__init__()
        self.model, n = DynamicsModel(state_size, n_actions, 1, _WIDTHS), features.n_features // 2
        lengths = features.bandwidth * th.randn(_TAIL, n).square().mean(0).sqrt()
        self.register_buffer("frequencies", th.randn(state_size, n) / lengths)
        self.register_buffer("actions", th.eye(n_actions))
        self._n_waves, self.size = 2 * n, 2 * n + n_actions + 1
        self.double().requires_grad_(False)

    def forward(self, rows: th.Tensor) -> th.Tensor:
        model, n_actions = self.model, self.actions.shape[0]
        states, actions = rows.double()[:, None].expand(-1, n_actions, -1), self.actions.expand(rows.shape[0], -1, -1)
        flat = states.flatten(0, 1)[None]
        predicted = model.next_states(flat, model.features(flat, actions.flatten(0, 1)[None]))[0]
        angles = (model.states.forward(predicted) @ self.frequencies).view(-1, n_actions, self.frequencies.shape[1])
        waves = th.cat([angles.cos(), angles.sin()], 2).div_(math.sqrt(self._n_waves)).mul_(math.sqrt(2))
        return th.cat([waves, functional.pad(_ACTION_WEIGHT * actions, (0, 1), value=1.0)], 2)


class DynamicsEncoder(Encoder):
    """It never changes, so a plan can keep the one that it was made on."""

    n_blocks, is_refitted = 1, True
    module: NextStateFeatures

    def __init__(self, domain: Domain, module: NextStateFeatures) -> None:
        super().__init__(domain)
        self.module, self.block_size = module.to(domain.device), module.size

    def __call__(self, rows: np.ndarray) -> Features:
        with th.autocast("cpu", enabled=False):
            return WideFeatures(self.module.forward(self.domain.tensor(rows)), self.domain.n_actions)

    def _steps(self, steps: Transitions) -> Steps:
        actions = self.module.actions[self.domain.indices(steps.actions)]
        return Steps(self.domain.tensor(steps.states), actions, self.domain.tensor(steps.next_states))

    def error(self, steps: Transitions) -> float:
        return self.module.model.error(self._steps(steps))

    def fitted(self, steps: Transitions, seed: int) -> "DynamicsEncoder":
        """A copy, whose network has gone on learning from ``steps``."""
        with own_torch_state(seed):
            module = copy.deepcopy(self.module)
            # It is fitted in float32, so the states are measured from their mean while it is.
            model, data, codec = module.model, self._steps(steps), self.domain.codec
            origin, space = data.states.mean(0), self.domain.tensor(np.stack([codec.low, codec.high]))
            data = Steps((data.states - origin).float(), data.actions.float(), (data.next_states - origin).float())
            draws = th.randint(len(data.states), batch_shape(_N_UPDATES, 1), device="cpu").to(self.domain.device)
            model.states.mean.zero_()
            optimizer = Optimizer(model.float().requires_grad_(), WEIGHT_DECAY)
            model.fit(data, optimizer, draws, _LEARNING_RATE, (space - origin).float(), scale_rate=1.0)
            model.double().states.mean += origin
            model.bounds += origin
            return DynamicsEncoder(self.domain, module)

    def loaded(self, state: dict[str, Any]) -> "DynamicsEncoder":
        with th.inference_mode(False):
            load_module(module := copy.deepcopy(self.module), state)
        return DynamicsEncoder(self.domain, module)

    def state_dict(self) -> dict[str, Any]:
        return self.module.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The model replaces its encoder by a :meth:`loaded` one."""


class FrozenDynamics(Dynamics):
    """What ``model.features`` is once the network has been fitted. It equals the ``Dynamics`` that the model was built
    with, and can be called: ``states[B, ...] -> [B, A, d]``."""

    encoder: DynamicsEncoder

    def __init__(self, features: Dynamics, encoder: DynamicsEncoder) -> None:
        vars(self).update(vars(features), encoder=encoder)

    def __call__(self, states: Any) -> th.Tensor:
        return self.encoder(self.encoder.domain.codec.from_arrays(states)).x

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dynamics) and (other.n_features, other.bandwidth) == (self.n_features, self.bandwidth)

    def __hash__(self) -> int:
        return hash(Dynamics(self.n_features, self.bandwidth))

    def _encoder(self, domain: Domain) -> Encoder:
        own = self.encoder.domain
        if (domain.codec.size, domain.n_actions) != (own.codec.size, own.n_actions):
            raise ValueError(
                f"These features were learned on the states {own.codec.space} and {own.n_actions} actions, and this "
                "environment has others. Pass features=Dynamics(), to learn new ones."
            )
        encoder = DynamicsEncoder(domain, copy.deepcopy(self.encoder.module))
        encoder.is_refitted = False
        return encoder
