"""What every class's policy shares: reading observations, choosing a task, saving and loading."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import get_device
from stable_baselines3.common.vec_env import VecNormalize

from sb3_lifelong.core import portable
from sb3_lifelong.core.actions import action_codec, require_an_action
from sb3_lifelong.core.agent import Agent
from sb3_lifelong.core.goals import GoalFunctions
from sb3_lifelong.core.tasks import DEFAULT_TASK
from sb3_lifelong.core.transitions import ObservationBatch
from sb3_lifelong.observations import Normalisation, ObservationReader, Scaling
from sb3_lifelong.storage import files


class AgentPolicy(BasePolicy):
    """An SB3 policy around an agent, which a subclass builds as ``learner``."""

    learner: Agent

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, scaling: Scaling | None, has_goals: bool
    ) -> None:
        super().__init__(observation_space, action_space)
        self.normalisations = {DEFAULT_TASK: Normalisation(None, scaling or {})}
        """Of the observations that ``predict`` is given, by the name of the task."""
        self.reader, self.actions = ObservationReader(observation_space), action_codec(action_space)
        self.goals = GoalFunctions(self.reader.codec) if has_goals else None

    @property
    def device(self) -> th.device:
        return self.learner.domain.device

    def normalisation(self, task: int | None) -> Normalisation:
        name = self.learner.tasks[self.task_index(None) if task is None else task].name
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
        return self.learner.tasks.names

    def task_index(self, name: str | None) -> int:
        """None is the present task; or while ``explore`` runs, the one that it will go back to."""
        if name is None:
            tasks = self.learner.tasks
            return tasks.resumes if tasks[None].explores else tasks.present
        if not isinstance(name, str):
            raise ValueError(
                f"task is the name of a task, one of {self.task_names}; got {name!r}. A member of a family is given as "
                "parameters=, and the weights of a TaskStream in the observation, under the key task."
            )
        if (number := self.learner.tasks.find(name)) is None:
            raise ValueError(
                f"There is no task {name!r}; the tasks are {self.task_names}. Add it with set_task({name!r}, env=...) "
                f"or set_task({name!r}, reward=...)."
            )
        return number

    def members(self, task: int | None, parameters: Any, n_states: int) -> np.ndarray | None:
        """A user's parameters, as rows."""
        own = self.learner.tasks[task]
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
        self.restore_own(self.state_dict() | {"seed": th.tensor(seed)})

    def restore_own(self, flat: Mapping[str, Any], **changes: Any) -> None:
        """Take over a ``state_dict`` that is this policy's own, or as trusted."""
        with portable.trusting():
            self.restore(flat, **changes)

    def read(
        self, observation: Any, step: Any, task: int | None = None, parameters: Any = None
    ) -> tuple[ObservationBatch, bool]:
        """The observation with its own steps or else ``step``, from 0 again past the horizon; and if it is a batch."""
        if scaling := self.normalisation(task).scaling():
            observation = self.reader.unscale(observation, scaling)
        batch, is_batch = self.reader.read(observation, step)
        rows, members = self.learner.recognise(batch.rows), self.members(task, parameters, len(batch.rows))
        return ObservationBatch(rows, batch.tasks, batch.steps % self.learner.horizon(task), None, members), is_batch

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
        :param state: for an environment with no ``step`` in its observations, the count that the last call returned;
            with none, this plays the first step's policy
        :param episode_start: where to count from 0 again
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
        actions = self.actions.decode(self.learner.choose(batch, not deterministic, number))
        if not self.reader.has_tasks:
            self._check_counting(state is None and episode_start is None and task is None)
            state = (batch.steps + 1,)
        return actions if is_batch else actions.reshape(self.actions.shape), state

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

    @staticmethod
    @contextlib.contextmanager
    def _explaining_a_misfit() -> Iterator[None]:
        try:
            yield
        except (KeyError, ValueError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(
                f"These parameters do not fit this model: {reason}. Build it with the arguments of their own model."
            ) from error

    @abstractmethod
    def state_for_playing(self) -> dict[str, th.Tensor]:
        """The ``state_dict``, without the experience."""

    @abstractmethod
    def restore(self, flat: Mapping[str, Any], *, device: th.device | None = None) -> None:
        """Take over a ``state_dict``. If it does not fit, nothing has changed."""

    @abstractmethod
    def greedy_module(self, task: int | None) -> th.nn.Module:
        """``module(rows, tasks, steps, valid)`` gives the greedy choices. A family's ``tasks`` are its parameters."""

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Take over another policy's plan and experience. If they do not fit, this policy is left as it was.
        Nothing is unpickled.

        :param state_dict: another policy's
        :param assign: has no effect
        :param strict: False takes some entries, such as the network's, and returns the missing and the unexpected
        """
        if strict or all(name in state_dict for name in ("format_version", "algorithm", "n_calls", "seed")):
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

    def _apply(self, fn: Callable[[th.Tensor], th.Tensor], recurse: bool = True) -> "AgentPolicy":
        device = fn(th.empty(0, device=self.device)).device
        if device != th.empty(0, device=self.device).device:
            self.restore_own(self.state_dict(), device=device)
        return self

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            **({} if self.goals is None else {"has_goals": True}),
        }

    def save(self, path: Any) -> None:
        """Save the policy alone, atomically.

        :param path: a file's name, or a file open for writing
        """
        data = portable.encode_attributes(self._get_constructor_parameters())
        contents = {
            "format_version": files.FORMAT_VERSION,
            "data": data,
            "state_dict": dict(self.state_dict()),
            "normalisations": portable.encode(self.saved_normalisations()),
        } | self._saved_flags()
        files.write_atomically(path, lambda file: th.save(contents, file))

    @classmethod
    def load(cls, path: Any, device: th.device | str = "auto") -> Any:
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
        with portable.trusting():
            arguments = portable.decode_attributes(contents["data"], {})
            policy = cls._saved_class(contents)(**arguments, device=get_device(device))
            policy.load_state_dict(contents["state_dict"])
        policy.restore_normalisations(portable.decode(contents.get("normalisations", [])))
        return policy

    def _saved_flags(self) -> dict[str, Any]:
        return {}

    @classmethod
    def _saved_class(cls, contents: dict[str, Any]) -> Any:
        return cls
