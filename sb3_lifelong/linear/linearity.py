"""Whether the rewards that were paid can be linear in the task's features."""

import numpy as np

_FEWEST_PAIRS, _LEAST_EVIDENCE = 30, 5.0  # the second in standard errors
_SHARE_THAT_MATTERS = 0.01  # of the rewards' variance
_MOST_IN_A_GROUP = 600


def is_nonlinear(groups: np.ndarray, features: np.ndarray, places: np.ndarray, rewards: np.ndarray) -> bool:
    """Regress each group's rewards on their features. Noise leaves residuals that are independent; a reward of another
    shape leaves the same residual at neighbouring places.

    :param groups: ``[B]``, the transitions that share weights, such as those of one state and action
    :param places: ``[B, n]``, the tasks, and the states if those differ within a group
    """
    places, products = places / np.where(places.std(0) > 0, places.std(0), 1), [np.zeros(0)]
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        rows = rows[-max(_MOST_IN_A_GROUP, 3 * features.shape[1]) :]
        if len(rows) < features.shape[1] + 3:
            continue
        residuals = rewards[rows] - features[rows] @ np.linalg.lstsq(features[rows], rewards[rows], rcond=1e-9)[0]
        squares = np.square(places[rows]).sum(1)
        distances = squares[:, None] + squares - 2 * places[rows] @ places[rows].T
        # The rows of one place, most often of one episode, may share its noise. They are neighbours as a last resort.
        distances[distances < 1e-9] = 1e-3 if len(np.unique(places[rows], axis=0)) < len(rows) / 20 else np.inf
        np.fill_diagonal(distances, np.inf)
        pairs = np.unique(np.sort([np.arange(len(rows)), distances.argmin(1)], 0), axis=1)
        products.append(residuals[pairs[0]] * residuals[pairs[1]] * np.isfinite(distances[pairs[0], pairs[1]]))
    shared = np.concatenate(products)
    matters = len(shared) >= _FEWEST_PAIRS and shared.mean() > _SHARE_THAT_MATTERS * max(
        rewards.var(), 1e-8 * np.square(rewards).mean()
    )
    return bool(matters and shared.sum() > _LEAST_EVIDENCE * np.sqrt(np.square(shared).sum()))
