"""Regret, replanning and unseen tasks, in TensorBoard and as arrays."""

from sb3_lifelong.callbacks.evaluation import TaskEvalCallback
from sb3_lifelong.callbacks.regret import RegretCallback
from sb3_lifelong.callbacks.replanning import ReplanningCallback

__all__ = ["RegretCallback", "ReplanningCallback", "TaskEvalCallback"]
