"""What the agent and its engine both know."""

from dataclasses import dataclass, field

from sb3_lifelong.agent.errors import Reporter
from sb3_lifelong.agent.first_states import FirstStates
from sb3_lifelong.agent.goals import GoalFunctions
from sb3_lifelong.agent.states import Domain
from sb3_lifelong.agent.tasks import Tasks

NO_HORIZON = 2**40
"""The horizon where episodes have no known longest length."""


@dataclass
class Progress:
    """The agent counts these. An engine draws its random numbers from them, so that a saved model resumes exactly."""

    seed: int
    n_calls: int = 0
    n_episodes: int = 0
    n_steps: int = 0


@dataclass(frozen=True)
class Problem:
    """What an engine is built from.

    :param horizon: of the tasks that have no time limit of their own
    :param task_size: the length of the task that observations hold, or 0
    :param goals: of a goal environment, whose states hold the goal
    """

    domain: Domain
    horizon: int
    task_size: int
    goals: GoalFunctions | None
    progress: Progress
    tasks: Tasks = field(default_factory=Tasks)
    first_states: FirstStates = field(default_factory=FirstStates)
    reporter: Reporter = field(default_factory=Reporter)

    def horizon_of(self, task: int | None) -> int:
        """The steps of an episode; with None, of the present task."""
        return self.tasks[task].time_limit or self.horizon
