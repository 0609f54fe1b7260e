"""Which policies a bounded library keeps."""

import torch as th

_SAME_VALUE = 1e-4  # share of the largest value under which one policy serves as well as another


def select_policies(values: th.Tensor, n_exploring: int, capacity: int) -> th.Tensor:
    """The fewest policies that serve every candidate task, or the best ``capacity`` of them.

    :param values: ``[start state, policy, task]``, square in its last two; policy ``j`` was planned for task ``j``
    :param n_exploring: the first policies, whose tasks count the bonus. They yield to an equal one that does not
        explore, and do not set the scale, which their optimism would inflate.
    :return: their numbers, ascending
    """
    own = values.diagonal(dim1=1, dim2=2)
    loss = (own.unsqueeze(1) - values).amax(0).clamp(min=0)
    serves = loss <= _SAME_VALUE * own[:, n_exploring:].abs().max()
    # An exploring policy is optimal only for its optimistic task, and must not be what plays for return.
    serves[:n_exploring, n_exploring:] = False
    first_to_serve = serves.roll(-n_exploring, 0).to(th.uint8).max(0).indices
    kept = ((first_to_serve + n_exploring) % len(loss)).unique()
    if len(kept) <= capacity:
        return kept
    # The last exploring policy is for the task at hand; after it, always add what lowers the total loss most.
    chosen = [n_exploring - 1, n_exploring + int(loss[n_exploring:, n_exploring:].sum(1).argmin())]
    while len(chosen) < capacity:
        chosen.append(int(kept[th.minimum(loss[kept], loss[chosen].amin(0)).sum(1).argmin()]))
    return kept.new_tensor(chosen).unique()
