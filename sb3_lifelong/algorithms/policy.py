"""What every class's policy shares: reading observations, choosing a task, saving and loading."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import get_device
from stable_baselines3.common.vec_env import VecNormalize

from sb3_lifelong.adapters.export import greedy_policy
from sb3_lifelong.adapters.networks import Layers
from sb3_lifelong.adapters.observations import Normalisation, ObservationReader, Scaling
from sb3_lifelong.agent.actions import action_codec, require_an_action
from sb3_lifelong.agent.agent import Agent
from sb3_lifelong.agent.engine import Engine
from sb3_lifelong.agent.goals import GoalFunctions
from sb3_lifelong.agent.problem import NO_HORIZON, Problem, Progress
from sb3_lifelong.agent.states import Domain
from sb3_lifelong.agent.tasks import DEFAULT_TASK
from sb3_lifelong.agent.transitions import ObservationBatch
from sb3_lifelong.storage import model_file, old_names
from sb3_lifelong.storage import state as saved_state


class AgentPolicy(BasePolicy):
    """An SB3 policy around an agent. A subclass names its algorithm, and builds the engine.

    :param horizon: of the tasks that have no time limit of their own; None if episodes have no known longest length
    :param seed: of all that the agent draws
    :param scaling: the statistics of the ``VecNormalize`` whose observations ``predict`` is given
    :param has_goals: whether the states hold a goal, which is relabelled
    :param architecture: the ``policy_kwargs``
    """

    algorithm_name: str
    """Written into saved files."""
    _convolves: ClassVar[bool] = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        horizon: int | None = None,
        seed: int = 0,
        scaling: Scaling | None = None,
        device: th.device | str = "cpu",
        has_goals: bool = False,
        **architecture: Any,
    ) -> None:
        super().__init__(observation_space, action_space)
        self._horizon, self._architecture = horizon, architecture
        self.normalisations = {DEFAULT_TASK: Normalisation(None, scaling or {})}
        """Of the observations that ``predict`` is given, by the name of the task."""
        self.reader, self.actions = ObservationReader(observation_space), action_codec(action_space)
        self.goals = GoalFunctions(self.reader.codec) if has_goals else None
        self.agent = Agent(self._new_engine(self._new_problem(seed, th.device(device)), None))

    @abstractmethod
    def _new_engine(self, problem: Problem, saved: dict[str, Any] | None) -> Engine:
        """:param saved: the state that it is about to load, if any"""

    def _new_problem(self, seed: int, device: th.device) -> Problem:
        domain = Domain(self.reader.codec, self.actions, device)
        task_size = len(self.reader.task_low) * self.reader.has_tasks
        return Problem(domain, self._horizon or NO_HORIZON, task_size, self.goals, Progress(seed))

    @property
    def device(self) -> th.device:
        return self.agent.domain.device

    def normalisation(self, task: int | None) -> Normalisation:
        name = self.agent.tasks[self.task_index(None) if task is None else task].name
        return self.normalisations.get(name) or self.normalisations[DEFAULT_TASK]

    def saved_normalisations(self) -> list[tuple[list[str], Scaling]]:
        """Each one's tasks, and its statistics."""
        shared: dict[Normalisation, list[str]] = {}
        for name in self.task_names:
            shared.setdefault(self.normalisation(self.task_index(name)), []).append(name)
        return [(names, normalisation.scaling()) for normalisation, names in shared.items()]

    def restore_normalisations(self, saved: list[tuple[list[str], Scaling]]) -> None:
        for names, scaling in saved:
            self.normalisations |= dict.fromkeys(names, Normalisation(None, scaling))

    @property
    def task_names(self) -> list[str]:
        return self.agent.tasks.names

    def task_index(self, name: str | None) -> int:
        """None is the present task; or while ``explore`` runs, the one that it will go back to."""
        if name is None:
            tasks = self.agent.tasks
            return tasks.resumes if tasks[None].explores else tasks.present
        if not isinstance(name, str):
            raise ValueError(
                f"task is the name of a task, one of {self.task_names}; got {name!r}. A family's value is given as "
                "parameters=, and the weights of a TaskStream in the observation, under the key task."
            )
        if (number := self.agent.tasks.find(name)) is None:
            raise ValueError(
                f"There is no task {name!r}; the tasks are {self.task_names}. Add it with set_task({name!r}, env=...) "
                f"or set_task({name!r}, reward=...)."
            )
        return number

    def members(self, task: int | None, parameters: Any, n_states: int) -> np.ndarray | None:
        """A user's parameters, as rows."""
        own = self.agent.tasks[task]
        if own.family is None and parameters is not None:
            raise ValueError(f"The task {own.name!r} has no parameters: leave them out, or name a family with task=.")
        if own.family is not None and parameters is None:
            raise ValueError(f"The task {own.name!r} is a family: pass parameters=, a value of {own.family.space}.")
        return own.family.rows(parameters, n_states) if own.family else None

    def normalise_with(self, normalizer: VecNormalize | None) -> None:
        """The present task is now played under this one. So are the tasks that shared its environment in a file."""
        old, present = self.normalisation(None), self.task_index(None)
        if old.is_saved or old.normalizer is not normalizer:
            live = (
                each for each in self.normalisations.values() if each.normalizer is normalizer and not each.is_saved
            )
            new = next(live, None) or Normalisation(normalizer)
            each_task = {name: self.normalisation(self.task_index(name)) for name in self.task_names}
            self.normalisations = {
                name: new if self.task_index(name) == present or (own is old and old.is_saved) else own
                for name, own in each_task.items()
            }

    def reseed(self, seed: int) -> None:
        """Seed all that the agent draws from now on."""
        self.restore_own(self.state_dict(), seed=seed)

    def restore_own(self, flat: Mapping[str, Any], **changes: Any) -> None:
        """Take over a ``state_dict`` that is this policy's own, or as trusted."""
        with old_names.trusting():
            self.restore(flat, **changes)

    def read(
        self, observation: Any, step: Any, task: int | None = None, parameters: Any = None
    ) -> tuple[ObservationBatch, bool]:
        """The observation with its own steps or else ``step``, from 0 again past the horizon; and if it is a batch."""
        if scaling := self.normalisation(task).scaling():
            observation = self.reader.unscale(observation, scaling)
        batch, is_batch = self.reader.read(observation, step)
        rows, members = self.recognised(batch.rows), self.members(task, parameters, len(batch.rows))
        return ObservationBatch(rows, batch.tasks, batch.steps % self.agent.horizon(task), None, members), is_batch

    def recognised(self, rows: np.ndarray) -> np.ndarray:
        """The states that it learned, for those that it is asked about."""
        return rows

    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: Any = None,
        task: str | None = None,
        parameters: Any = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The action for one observation or a batch.

        :param observation: one observation or a batch
        :param state: what the last call returned: the count of steps, and any memory that the policy has. With none,
            this plays as at an episode's first step.
        :param episode_start: where an episode begins
        :param deterministic: True acts greedily; False adds the bonus, as ``learn`` does
        :param action_masks: True for the valid actions, as in sb3-contrib
        :param task: the name of the task to play; by default the present one
        :param parameters: of a family: one value, or one for each observation
        """
        count: Any = 0
        if state is not None and not self.reader.has_tasks:
            count = state[0] if episode_start is None else np.where(episode_start, 0, state[0])
        batch, is_batch = self.read(observation, count, number := self.task_index(task), parameters)
        if action_masks is not None:
            batch = batch._replace(masks=require_an_action(self.actions.valid(action_masks, len(batch.rows)), "row"))
        choices, carried = self._choose(batch, number, not deterministic, state, episode_start)
        actions = self.actions.decode(choices)
        if carried or not self.reader.has_tasks:
            self._check_counting(state is None and episode_start is None and task is None)
            state = (batch.steps + 1, *carried)
        return actions if is_batch else actions.reshape(self.actions.shape), state

    def _choose(
        self, batch: ObservationBatch, task: int, explore: bool, state: Any, episode_start: np.ndarray | None
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The choices, and what ``predict``'s state holds beside the count."""
        return self.agent.plans.ask(batch, task, explore, lambda actor, rows: actor.choose(rows, explore)), ()

    def _check_counting(self, is_uncounted: bool) -> None:
        """A policy that depends on the step may warn here that it is not told of it."""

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

    def named_modules(self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True) -> Iterator[Any]:
        yield prefix, self
        for name, child in self.named_children():
            yield from child.named_modules(memo, f"{prefix}.{name}".lstrip("."), remove_duplicate)

    def train(self, mode: bool = True) -> "AgentPolicy":
        """The network that acts stays in evaluation mode; planning trains a copy."""
        self.training = mode
        return self

    def greedy_module(self, task: int) -> th.nn.Module:
        """``module(rows, tasks, steps, valid)`` gives the greedy choices."""
        first = ObservationBatch.of(self.reader.codec.probes(1), None)
        return self.agent.plans.actor(first, task, explore=False).plan.export()

    def export(self, task: str | None) -> th.nn.Module:
        number = self.task_index(task)
        family, scaling = self.agent.tasks[number].family, self.normalisation(number).scaling()
        choose, horizon = self.greedy_module(number), self.agent.horizon(number)
        return greedy_policy(choose, self.reader, self.actions, horizon, scaling, family)

    def _header(self) -> dict[str, Any]:
        """What its ``state_dict`` holds beside the agent's."""
        return {"algorithm": self.algorithm_name}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update(saved_state.flat_state(self.agent, self._header(), True, prefix))

    def state_for_playing(self) -> dict[str, th.Tensor]:
        """The ``state_dict``, without the experience."""
        return saved_state.flat_state(self.agent, self._header(), with_experience=False)

    def restore(self, flat: Mapping[str, Any], device: th.device | None = None, seed: int | None = None) -> None:
        """Take over a ``state_dict``, in a new agent. If it does not fit, nothing has changed.

        :param seed: in place of the saved one
        """
        saved_state.check_version(flat)
        try:
            state = saved_state.nested_state(flat, Domain(self.reader.codec, self.actions, device or self.device))
            if state["algorithm"] != self.algorithm_name:
                raise ValueError("they belong to another algorithm")
            if seed is not None:
                state["progress"]["seed"] = seed
            agent = Agent(self._new_engine(self._new_problem(state["progress"]["seed"], device or self.device), state))
            saved_state.load_agent(agent, state, self._layers())
        except (KeyError, ValueError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(
                f"These parameters do not fit this model: {reason}. Build it with the arguments of their own model."
            ) from error
        agent.tasks.keep_functions_of(self.agent.tasks)
        self._take_over(agent)

    def _layers(self) -> Layers | None:
        """Of a value network."""
        return None

    def _take_over(self, agent: Agent) -> None:
        self.agent = agent

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Take over another policy's plan and experience. If they do not fit, this policy is left as it was.
        Nothing is unpickled.

        :param state_dict: another policy's
        :param assign: has no effect
        :param strict: False takes some entries, such as the network's, and returns the missing and the unexpected
        """
        if strict or "format_version" in state_dict:
            with contextlib.suppress(*() if strict else (ValueError,)):
                self.restore(state_dict)
                return th.nn.modules.module._IncompatibleKeys([], [])
        own = self.state_dict()
        self.restore({name: state_dict.get(name, value) for name, value in own.items()})
        missing = [name for name in own if name not in state_dict]
        unexpected = [name for name in state_dict if name not in own]
        return th.nn.modules.module._IncompatibleKeys(missing, unexpected)

    def _apply(self, fn: Callable[[th.Tensor], th.Tensor], recurse: bool = True) -> "AgentPolicy":
        device = fn(th.empty(0, device=self.device)).device
        if device != th.empty(0, device=self.device).device:
            self.restore_own(self.state_dict(), device=device)
        return self

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "horizon": self._horizon,
            "has_goals": self.goals is not None,
            **self._architecture,
        }

    def save(self, path: Any) -> None:
        """Save the policy alone, atomically.

        :param path: a file's name, or a file open for writing
        """
        saved = model_file.SavedPolicy(
            self._get_constructor_parameters(), dict(self.state_dict()), self.saved_normalisations(), self._convolves
        )
        model_file.write_policy(path, saved)

    @classmethod
    def load(cls, path: Any, device: th.device | str = "auto") -> Any:
        """Load what :meth:`save` wrote. The file holds pickles, so it must come from a trusted source.

        :param path: a file's name, or a file open for reading
        :param device: where its tensors go
        """
        saved = model_file.read_policy(path)
        policy = cls._saved_class(saved)(**saved.arguments, device=get_device(device))
        with old_names.trusting():
            policy.load_state_dict(saved.state_dict)
        policy.restore_normalisations(saved.normalisations)
        return policy

    @classmethod
    def _saved_class(cls, saved: model_file.SavedPolicy) -> Any:
        return cls
