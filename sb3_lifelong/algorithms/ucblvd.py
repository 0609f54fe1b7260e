"""UCBlvd."""

from sb3_lifelong.algorithms.base import LifelongAlgorithm
from sb3_lifelong.planners.ucblvd import UCBlvdPlanner


class UCBlvd(LifelongAlgorithm):
    """Plans a few anchor tasks, distils them into one ``Q`` for all tasks, and replans only on new information.

    Algorithm 2 of Amani, Yang and Cheng (2022), arXiv:2206.00270; Algorithm 3 when only scalar rewards are given, and
    Algorithm 4 with ``joint_features``. It needs values that are linear in the task's features, and warns when they
    are not; :class:`UCBlvdGPI` has no such need. Arguments: see :class:`LifelongAlgorithm`, and

    :param solver: for the distillation QCQP: ``"torch"`` (the default), or ``"qpth"`` from the extra of that name
    """

    zoo_name = "ucblvd"
    planner_class = UCBlvdPlanner
    _own_arguments = ("solver",)
