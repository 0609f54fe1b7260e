"""What planning calls tell their caller."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Report:
    """What a planning call has to say beside its plan. Each field is logged, unless it is NaN.

    :param residual: the largest distillation residual over the steps
    :param completeness_gap: set on the calls that checked it, at the cost of ``check_seconds``
    :param loss: of a network's fit, with its ``discount``, and ``bonus`` the mean width ``‖φ‖`` on its data
    :param feature_fits: how often a learned ``φ`` has been fitted, this call included
    :param feature_error: the share of the next values' variance that the last plan's regression missed on the new steps
    :param model_error: the share of the variance of the changes of state that the model missed on the new steps
    :param imagined_return: of an episode in the model of the dynamics, and ``real_return`` of the latest real ones
    """

    tasks_solved: int
    residual: float = 0.0
    converged: bool = True
    completeness_gap: float = math.nan
    check_seconds: float = math.nan
    anchors: float = math.nan
    discount: float = math.nan
    loss: float = math.nan
    bonus: float = math.nan
    feature_fits: float = math.nan
    feature_error: float = math.nan
    model_error: float = math.nan
    imagined_return: float = math.nan
    real_return: float = math.nan


@dataclass(frozen=True)
class PlanningEvent:
    """One planning call. ``seconds`` leaves out the completeness check, which ``report`` times apart.

    :param log_det_growth: since the last call; for a model with no Gram matrix, the growth of its data
    """

    episode: int
    calls: int
    seconds: float
    log_det_growth: float
    report: Report
    task: int
