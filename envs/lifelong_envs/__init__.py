"""Environments, task streams and exact oracles for lifelong RL. Importing this registers the ``Lifelong/`` ids."""

import gymnasium as gym

from lifelong_envs.adversary import Adversary
from lifelong_envs.household import HouseholdRobot
from lifelong_envs.linear_mdp import LinearMDP
from lifelong_envs.plants import LaggedTanks, Reactor
from lifelong_envs.stream import TaskStream
from lifelong_envs.tasks import Assignment, Drift, Episode, Shift
from lifelong_envs.wrappers import NetworkInput

__all__ = [
    "Adversary",
    "Assignment",
    "Drift",
    "Episode",
    "HouseholdRobot",
    "LaggedTanks",
    "LinearMDP",
    "NetworkInput",
    "Reactor",
    "Shift",
    "TaskStream",
]

gym.register("Lifelong/LinearMDP-v0", entry_point="lifelong_envs.linear_mdp:LinearMDP")
gym.register("Lifelong/HouseholdRobot-v0", entry_point="lifelong_envs.household:HouseholdRobot")
gym.register("Lifelong/Reactor-v0", entry_point="lifelong_envs.plants:Reactor", max_episode_steps=100)
gym.register("Lifelong/LaggedTanks-v0", entry_point="lifelong_envs.plants:LaggedTanks", max_episode_steps=150)
