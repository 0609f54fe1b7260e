"""LifelongDyna."""

import inspect
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3 import SAC
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from sb3_lifelong.adapters.observations import ObservationReader
from sb3_lifelong.algorithms.arguments import checked_number
from sb3_lifelong.algorithms.base import BaseLifelongAlgorithm
from sb3_lifelong.algorithms.dyna_policy import DynaPolicy
from sb3_lifelong.dyna.settings import DynaSettings


class LifelongDyna(BaseLifelongAlgorithm):
    """Learns one model of the dynamics from every task, and trains each task's policy inside it.

    It is this project's own algorithm, and no theorem covers it. It takes ``Box`` actions, and observations that are
    vectors or dictionaries of vectors.

    :param policy: ``"MlpPolicy"``; ``"MultiInputPolicy"`` is the same
    :param env: an environment, its id or a VecEnv. Its observations may hold a task or a goal.
    :param history: the past steps that the model and the policies see, for a plant with a delay or a hidden state
    :param offset_free: whether policies estimate a constant disturbance and counter it, as integral action does.
        This and ``history`` need the ``state`` of ``predict`` passed back.
    :param limits: a ``Box`` of the observations' shape, in the environment's own units, within which every task's
        policy stays. It is infinite where a number is free. For dictionaries, it is a ``Dict`` with some of the keys.
    :param effort: multiplies the gradient steps, and so the seconds, of each planning call. More can save real steps.
    :param gamma: the discount. By default it is 0.98, or 0.995 where episodes can terminate. With a time limit ``T``,
        it is at most ``1 - 1 / T``.
    :param learning_starts: the random steps before the first planning call
    :param buffer_size: the most states to keep. Past it, the tasks that have the most lose their oldest.
    :param stats_window_size: the episodes that ``rollout/ep_rew_mean`` is averaged over
    :param tensorboard_log: the folder for TensorBoard's logs; None for no logs
    :param policy_kwargs: ``net_arch`` and ``activation_fn`` of the actor and the critics, as for SAC; and
        ``dynamics_arch``, the layer widths of the model of the dynamics
    :param verbose: 0 prints nothing, and 1 the logs
    :param seed: of the model and the environment
    :param device: ``"cpu"``, ``"cuda"`` or ``"auto"``
    :param _init_setup_model: False leaves the model unbuilt, for ``load``
    """

    algorithm_name, zoo_name = "LifelongDyna", "lifelong_dyna"
    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = dict.fromkeys(
        ("MlpPolicy", "MultiInputPolicy", "LinearPolicy"), DynaPolicy
    )
    policy: DynaPolicy

    def __init__(
        self,
        policy: str | type[DynaPolicy],
        env: GymEnv | str | None,
        *,
        history: int = 0,
        offset_free: bool = False,
        limits: spaces.Box | spaces.Dict | None = None,
        effort: float = 1.0,
        gamma: float | None = None,
        learning_starts: int = 1000,
        buffer_size: int = 1_000_000,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
        **unknown: Any,
    ) -> None:
        policy_class = self.policy_aliases.get(policy) if isinstance(policy, str) else policy
        _check_arguments(policy_class, policy_kwargs, unknown)
        super().__init__(
            policy_class,
            env,
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            seed=seed,
        )
        self.effort, self.gamma, self.learning_starts, self.buffer_size = effort, gamma, learning_starts, buffer_size
        self.history, self.offset_free, self.limits = history, offset_free, limits
        if _init_setup_model:
            self._require_env()
            _check_spaces(self.observation_space, self.action_space)
            self._start()

    def _settings(self) -> DynaSettings:
        numbers = {
            name: checked_number(name, getattr(self, name))
            for name in ("effort", "learning_starts", "buffer_size", "history")
        }
        gamma = None if self.gamma is None else checked_number("gamma", self.gamma)
        if not isinstance(self.offset_free, bool | np.bool_):
            raise ValueError(f"offset_free must be True or False; got {self.offset_free!r}.")
        return DynaSettings(
            **numbers, gamma=gamma, horizon=self.horizon, offset_free=bool(self.offset_free), limits=self.limits
        )

    def _policy_arguments(self) -> dict[str, Any]:
        return {"arguments": vars(self._settings())}

    def _prepare_to_learn(self) -> None:
        """As in SB3, an attribute such as ``gamma`` may be set between calls of ``learn``."""
        super()._prepare_to_learn()
        settings, engine = self._settings(), self.policy.engine
        for name in ("history", "offset_free", "limits"):
            if getattr(settings, name) != getattr(engine.settings, name):
                raise ValueError(f"{name} cannot be changed, since every plan rests on it. Build a new model with it.")
        engine.settings = settings


def _check_arguments(policy: Any, policy_kwargs: dict[str, Any] | None, unknown: dict[str, Any]) -> None:
    for name in unknown:
        is_sacs = name in inspect.signature(SAC).parameters
        reason = "It is SAC's, and effort= alone sets how much this class trains" if is_sacs else "See its docstring"
        raise TypeError(f"LifelongDyna has no argument {name}: remove it. {reason}.")
    if not (isinstance(policy, type) and issubclass(policy, DynaPolicy)):
        raise ValueError('The policy of LifelongDyna is "MlpPolicy". For images, use UCBlvdGPI with "CnnPolicy".')
    names = ["net_arch", "activation_fn", "dynamics_arch"]
    if policy is DynaPolicy and (others := [name for name in policy_kwargs or {} if name not in names]):
        raise ValueError(f"policy_kwargs may have {', '.join(names)}: remove {', '.join(others)}.")


def _check_spaces(observation_space: spaces.Space, action_space: spaces.Space) -> None:
    if not isinstance(action_space, spaces.Box):
        raise ValueError(f"LifelongDyna needs Box actions; got {action_space}. Use UCBlvd or UCBlvdGPI.")
    codec = ObservationReader(observation_space).codec
    if codec.is_image or codec.large_arrays() or not all(isinstance(part.space, spaces.Box) for part in codec.parts):
        raise ValueError(
            f"LifelongDyna needs observations that are vectors, or dictionaries of vectors; got {observation_space}. "
            "Use UCBlvdGPI, which takes images and discrete states."
        )
