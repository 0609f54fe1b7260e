"""The policy of all four algorithms: action values, and the experience that they are planned from."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import get_device
from stable_baselines3.common.vec_env import VecNormalize

from sb3_lifelong.core import portable
from sb3_lifelong.core.actions import Enumerated, action_codec, require_an_action
from sb3_lifelong.core.errors import LifelongWarning
from sb3_lifelong.core.goals import GoalFunctions
from sb3_lifelong.core.learner import Learner
from sb3_lifelong.core.problem import Problem, Settings
from sb3_lifelong.core.states import Domain
from sb3_lifelong.core.task_space import TaskRegion
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.deep.model import own_torch_state
from sb3_lifelong.deep.plan import DeepPlan
from sb3_lifelong.features.joint import task_map
from sb3_lifelong.features.maps import default_features
from sb3_lifelong.learned_features import LearnedFeaturesModel
from sb3_lifelong.linear.lsvi import PerTaskLearner
from sb3_lifelong.networks import Architecture, Layers
from sb3_lifelong.observations import SPOILED_SCALING, ObservationReader, Scaling, is_sound, scaling_of
from sb3_lifelong.storage import files, tensors
from sb3_lifelong.storage.format_2 import Format2Plan
from sb3_lifelong.storage.migrations import migrate

_LOSS_THAT_MATTERS = 0.05


class LinearPolicy(BasePolicy):
    """An algorithm builds this for you. Its ``state_dict`` is its plan and experience, and a network if it has one.

    :param observation_space: the environment's
    :param action_space: the environment's
    :param algorithm: the class whose planner and schedule to use
    :param settings: that class's arguments
    :param seed: of all that the learner draws
    :param scaling: the statistics of the ``VecNormalize`` whose observations ``predict`` is given
    :param device: where its tensors are
    :param has_goals: whether the states hold a goal, which is relabelled
    :param architecture: the ``policy_kwargs`` of learned features
    """

    _convolves: ClassVar[bool] = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        algorithm: Any,
        settings: dict[str, Any],
        seed: int = 0,
        scaling: Scaling | None = None,
        device: th.device | str = "cpu",
        has_goals: bool = False,
        **architecture: Any,
    ) -> None:
        super().__init__(observation_space, action_space)
        self._algorithm, self._saved_scaling = algorithm, scaling or {}
        self._normalizer: VecNormalize | None = None
        self.reader = ObservationReader(observation_space)
        self.actions, self._architecture = action_codec(action_space), architecture
        self.goals = GoalFunctions(self.reader.codec) if has_goals else None
        self._layers = Layers(Architecture(**architecture), self._convolves)
        self._was_uncounted, self._checked_plan = False, -1  # for the warning about the step
        self.learner = self._new_learner(Settings(**settings), seed, th.device(device))

    def _new_learner(self, settings: Settings, seed: int, device: th.device) -> Learner:
        reader = self.reader
        domain = Domain(reader.codec, self.actions, device)
        region = TaskRegion(reader.task_low, reader.task_high, settings.task_corners)
        rho = task_map(settings, domain, domain.tensor(region.spread()[-3:]))
        problem = Problem.build(settings, domain, region, rho, self.goals)
        return self._algorithm.make_learner(problem, seed, self._layers)

    @property
    def device(self) -> th.device:
        return self.learner.problem.domain.device

    @property
    def scaling(self) -> Scaling:
        return self._saved_scaling if self._normalizer is None else scaling_of(self._normalizer)

    def savable_scaling(self) -> Scaling:
        if is_sound(self.scaling):
            return self.scaling
        warnings.warn(
            f"{SPOILED_SCALING} The saved model takes observations that are not normalised.", LifelongWarning, 3
        )
        return {}

    @property
    def settings(self) -> Settings:
        """Those in use, with the defaults written in."""
        return self.learner.model.settings

    @property
    def task_names(self) -> list[str]:
        return [task.name for task in self.learner.model.named_tasks]

    def task_index(self, name: str | None) -> int | None:
        if name is not None and name not in (names := self.task_names):
            raise ValueError(
                f"There is no task {name!r}; the tasks are {names}. Add it with set_task({name!r}, env=...) or "
                f"set_task({name!r}, reward=...)."
            )
        return None if name is None else names.index(name)

    def normalise_with(self, normalizer: VecNormalize | None, saved: Scaling | None = None) -> None:
        """Say how the observations given to ``predict`` are normalised: by a live wrapper, or by saved statistics."""
        self._normalizer, self._saved_scaling = normalizer, saved or {}

    def read(self, observation: Any, step: Any) -> tuple[ObservationBatch, bool]:
        """The observation with its own steps or else ``step``, from 0 again past the horizon; and if it is a batch."""
        if scaling := self.scaling:
            observation = self.reader.unscale(observation, scaling)
        batch, is_batch = self.reader.read(observation, step)
        rows = self.learner.model.recognise(batch.rows)
        return ObservationBatch(rows, batch.tasks, batch.steps % self.learner.problem.horizon), is_batch

    def q_values(
        self, observation: Any, deterministic: bool = False, step: Any = 0, task: str | None = None
    ) -> np.ndarray:
        """The values ``[A]`` or ``[B, A]`` that ``predict`` maximises.

        :param observation: one observation or a batch
        :param deterministic: False includes the bonus
        :param step: for observations that do not hold it
        :param task: the name of the task to play; by default the present one
        """
        if not isinstance(self.actions, Enumerated):
            raise ValueError(
                f"q_values lists every action, and {self.action_space} has too many. Use predict(observation) for the "
                "best action, policy.action_value(observation, action) for the value of one, or value_vectors."
            )
        batch, is_batch = self.read(observation, step)
        q = self.learner.q_values(batch, not deterministic, self.task_index(task))
        return q if is_batch else q[0]

    def action_value(self, observation: Any, action: Any, step: Any = 0, task: str | None = None) -> np.ndarray:
        """The estimated return of playing ``action`` and then acting greedily: a number, or ``[B]`` for a batch.

        :param observation: one observation or a batch
        :param action: one for each observation
        :param step: for observations that do not hold it
        :param task: the name of the task to play; by default the present one
        """
        batch, is_batch = self.read(observation, step)
        if np.size(action) != len(batch.rows) * self.actions.n_dimensions:
            raise ValueError(f"Each of the {len(batch.rows)} state(s) needs one action; got shape {np.shape(action)}.")
        choices, is_known = self.actions.encode(np.reshape(action, (len(batch.rows), -1)))
        if not is_known.all():
            raise ValueError(f"Action {is_known.argmin()} is not in the action space, {self.action_space}.")
        if isinstance(self.actions, Enumerated):
            values = self.learner.q_values(batch, False, self.task_index(task))[np.arange(len(choices)), choices]
        else:
            plan = self.learner.actor(batch, self.task_index(task)).plan
            assert isinstance(plan, DeepPlan)
            values = plan.value(batch, choices)
        return values if is_batch else values[0]

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: Any = None,
        task: str | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The action for one observation or a batch.

        :param observation: one observation or a batch
        :param state: for an environment with no ``step`` in its observations, the count that the last call returned;
            with none, this plays the first step's policy
        :param episode_start: where to count from 0 again
        :param deterministic: True acts greedily; False adds the bonus, as ``learn`` does
        :param action_masks: True for the valid actions, as in sb3-contrib
        :param task: the name of the task to play; by default the present one
        """
        count: Any = 0
        if state is not None and not self.reader.has_tasks:
            count = state[0] if episode_start is None else np.where(episode_start, 0, state[0])
        batch, is_batch = self.read(observation, count)
        if action_masks is not None:
            batch = batch._replace(masks=require_an_action(self.actions.valid(action_masks, len(batch.rows)), "row"))
        actions = self.actions.decode(self.learner.choose(batch, not deterministic, self.task_index(task)))
        if not self.reader.has_tasks:
            self._check_counting(state is None and episode_start is None and task is None)
            state = (batch.steps + 1,)
        return actions if is_batch else actions.reshape(self.actions.shape), state

    def _check_counting(self, is_uncounted: bool) -> None:
        """Two calls in a row with no ``state`` are a loop that does not pass it on."""
        is_loop, self._was_uncounted, learner = is_uncounted and self._was_uncounted, is_uncounted, self.learner
        if not is_loop or self._checked_plan == learner.n_calls or "step" in learner.problem.reporter:
            return
        self._checked_plan = learner.n_calls
        is_lost = learner.model.named_tasks[learner.model.task].is_lost
        if learner.n_calls and not is_lost and (loss := learner.first_step_loss()) > _LOSS_THAT_MATTERS:
            learner.problem.reporter.warn(
                "step",
                "The best action here depends on the steps left, and predict is not told of them, so it plays as at "
                f"the first step and earns less (about {min(loss, 1):.0%} by its own estimate). Pass its state on: "
                "action, state = model.predict(observation, state), with state = None at each episode's start.",
            )

    def _predict(self, observation: Any, deterministic: bool = False) -> th.Tensor:
        if th.jit.is_tracing() or th.compiler.is_compiling():
            raise RuntimeError(
                "This policy chooses its actions outside torch, so a trace of it would be a constant. Trace or export "
                "model.export() instead."
            )
        if isinstance(observation, dict):
            arrays: Any = {key: value.cpu().numpy() for key, value in observation.items()}
        else:
            arrays = observation.cpu().numpy()
        return th.as_tensor(self.predict(arrays, deterministic=deterministic)[0], device=self.device)

    def forward(self, observation: Any, deterministic: bool = False) -> th.Tensor:
        return self._predict(observation, deterministic)

    @property
    def network(self) -> th.nn.Module:
        """The one that acts. It belongs to the learner, which may change models."""
        if (network := self.learner.network) is None:
            raise AttributeError("network")
        return network

    def named_children(self) -> Iterator[tuple[str, th.nn.Module]]:
        if self.learner.network is not None:
            yield "network", self.network

    def named_modules(self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True) -> Iterator[Any]:
        yield prefix, self
        for name, child in self.named_children():
            yield from child.named_modules(memo, f"{prefix}.{name}".lstrip("."), remove_duplicate)

    def train(self, mode: bool = True) -> "LinearPolicy":
        """The network that acts stays in evaluation mode; planning trains a copy."""
        self.training = mode
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update(tensors.flatten(self._state(), self.device, prefix))

    def _state(self) -> dict[str, Any]:
        state = {"format_version": files.FORMAT_VERSION, "algorithm": self._name_code(), **self.learner.state_dict()}
        return tensors.with_network_on_top(state)

    def state_for_playing(self) -> dict[str, th.Tensor]:
        """The ``state_dict``, without the experience."""
        if isinstance(self.learner, PerTaskLearner):
            raise ValueError(
                "LifelongLSVI plans each task from its experience, and cannot play without it: save it all."
            )
        return tensors.flatten(tensors.without_experience(self._state()), self.device)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Take over another policy's plan and experience. If they do not fit, this policy is left as it was.

        :param state_dict: another policy's
        :param assign: has no effect
        :param strict: False takes some entries, such as the network's, and returns the missing and the unexpected
        """
        if strict or all(name in state_dict for name in ("format_version", "algorithm", "n_calls", "starts")):
            with contextlib.suppress(*() if strict else (ValueError,)):
                self.restore(state_dict)
                return th.nn.modules.module._IncompatibleKeys([], [])
        own = self.state_dict()
        self.restore({name: state_dict.get(name, value) for name, value in own.items()})
        missing, unexpected = (
            [name for name in own if name not in state_dict],
            [name for name in state_dict if name not in own],
        )
        return th.nn.modules.module._IncompatibleKeys(missing, unexpected)

    def restore(
        self, flat: Mapping[str, Any], settings: Settings | None = None, device: th.device | None = None
    ) -> None:
        device = device or self.device
        state = tensors.nest(flat, device)
        files.check_format(int(state["format_version"]) if "format_version" in state else None, "This state_dict")
        settings = settings or self.settings
        is_fixed = "is_calibrating" in state.get("memory", {})
        if is_fixed and settings.adapts_features and isinstance(self.learner.model, LearnedFeaturesModel):
            # It is of a release in which the paper's classes had fixed features by default.
            settings = replace(settings, features=default_features(self.reader.codec))
        learner = self._new_learner(settings, int(state.get("seed", 0)), device)
        try:
            migrate(tensors.with_network_in_place(state), self.actions.n)
            if state["algorithm"].tolist() != self._name_code():
                raise ValueError("they belong to another algorithm")
            self._load_into(learner, state)
        except (KeyError, ValueError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(
                f"These parameters do not fit this model: {reason}. Build it with the arguments of their own model."
            ) from error
        if learner.network is not None and type(learner.network) is type(self.learner.network):
            tensors.keep_parameters(self.network, learner.network)
        held = {task.name: task for task in self.learner.model.named_tasks if task.reward is not None}
        for index, task in enumerate(learner.model.named_tasks):
            if task.is_lost and task.name in held:  # a function that cannot be pickled
                learner.model.named_tasks[index] = held[task.name]
        self.learner, self._checked_plan = learner, -1

    def _load_into(self, learner: Learner, state: dict[str, Any]) -> None:
        """A network of format 2 is all in its plan, which is not one that today's model makes."""
        plan = state.get("actors", {}).get("0", {}).get("plan", {})
        if "library" not in plan:
            learner.load_state_dict(state)
            return
        learner.load_state_dict({**state, "actors": {}})
        with own_torch_state(0), th.device("cpu"):
            learner.play_with(Format2Plan(learner.problem, self._layers, plan))

    def _apply(self, fn: Callable[[th.Tensor], th.Tensor], recurse: bool = True) -> "LinearPolicy":
        device = fn(th.empty(0, device=self.device)).device
        if device != th.empty(0, device=self.device).device:
            self.restore(self.state_dict(), device=device)
        return self

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "algorithm": self._algorithm,
            "settings": dict(vars(self.settings)),
            "scaling": self.savable_scaling(),
            **({} if self.goals is None else {"has_goals": True}),
            **self._architecture,
        }

    def save(self, path: Any) -> None:
        """Save the policy alone, atomically.

        :param path: a file's name, or a file open for writing
        """
        data = portable.encode_attributes(self._get_constructor_parameters())
        contents = {"format_version": files.FORMAT_VERSION, "data": data, "state_dict": dict(self.state_dict())}
        contents["convolves"] = self._convolves
        files.write_atomically(path, lambda file: th.save(contents, file))

    @classmethod
    def load(cls, path: Any, device: th.device | str = "auto") -> "LinearPolicy":
        """Load what :meth:`save` wrote. The file holds pickles, so it must come from a trusted source.

        :param path: a file's name, or a file open for reading
        :param device: where its tensors go
        """
        try:
            contents = dict(th.load(path, map_location="cpu", weights_only=True))
        except (FileNotFoundError, PermissionError):
            raise
        except Exception as error:
            raise files.unreadable(path, error) from error
        files.check_format(contents.get("format_version"), path)
        kind = CnnPolicy if contents.get("convolves") and not cls._convolves else cls
        policy = kind(**portable.decode_attributes(contents["data"], {}), device=get_device(device))
        policy.load_state_dict(contents["state_dict"])
        return policy

    def _name_code(self) -> list[int]:
        """The algorithm's name as numbers, since a ``state_dict`` holds only tensors."""
        return list(self._algorithm.planner_class.name.encode())


class CnnPolicy(LinearPolicy):
    """``"CnnPolicy"``: learned features go through a convolutional network."""

    _convolves = True
