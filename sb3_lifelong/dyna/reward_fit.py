"""Fitting small networks to a task's reward and termination, so that gradients can pass through them."""

from typing import NamedTuple

import torch as th
from torch.nn import functional

from sb3_lifelong.dyna.config import CONFIG
from sb3_lifelong.dyna.networks import TaskNetworks


class Examples(NamedTuple):
    """Steps, as ``TaskNetworks.describe`` gives them, with a reward or a termination for each."""

    steps: th.Tensor
    targets: th.Tensor

    def sample(self) -> "Examples":
        rows = th.randint(len(self.targets), (CONFIG.reward_batch_size,), device="cpu")
        return Examples(self.steps[:, rows], self.targets[rows])

    def with_some_of(self, others: "Examples") -> "Examples":
        """A sample of these, and a quarter as many of the others."""
        own, others = self.sample(), others.sample()
        return Examples(th.cat([own.steps, others.steps[:, ::4]], 1), th.cat([own.targets, others.targets[::4]]))


def fit_reward(networks: TaskNetworks, batch: Examples) -> None:
    """One gradient step."""
    with (optimizer := networks.optimizers["reward"]):
        loss = functional.mse_loss(networks.reward(batch.steps)[0, :, 0], batch.targets)
        optimizer.step(loss, CONFIG.reward_learning_rate)


def fit_termination(networks: TaskNetworks, batch: Examples) -> None:
    """One gradient step."""
    with (optimizer := networks.optimizers["termination"]):
        loss = functional.binary_cross_entropy_with_logits(networks.termination(batch.steps)[0, :, 0], batch.targets)
        optimizer.step(loss, CONFIG.reward_learning_rate)
