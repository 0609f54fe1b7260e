"""λ-returns, against numbers worked out by hand and against their two definitions."""

import numpy as np
import pytest
import torch as th

from sb3_lifelong.nn.returns import lambda_returns


@pytest.mark.parametrize(
    ("trace", "expected"),
    [(0.0, [6.0, 2.0, 18.0]), (1.0, [2.0, 2.0, 18.0]), (0.5, [4.0, 2.0, 18.0])],
    ids=["one step", "Monte Carlo", "between"],
)
def test_they_stop_at_a_termination_and_at_the_end_of_a_run(trace, expected):
    rewards, discounts, values = th.tensor([[1.0, 2, 3], [0.5, 0, 0.5], [10, 20, 30]])
    assert lambda_returns(rewards, discounts, values, trace).tolist() == expected


def test_with_a_trace_for_each_step_they_are_the_recursion():
    rewards, discounts, values, traces = numbers = np.random.default_rng(0).random((4, 5, 3, 2))

    def recursion(t):
        later = values[t] if t == 4 else (1 - traces[t]) * values[t] + traces[t] * recursion(t + 1)
        return rewards[t] + discounts[t] * later

    np.testing.assert_allclose(lambda_returns(*th.tensor(numbers)), [recursion(t) for t in range(5)])


def test_with_one_trace_they_are_the_weighted_n_step_returns():
    rewards, discounts, values = th.rand(3, 4, 2, generator=th.Generator().manual_seed(0))
    reach = th.cat([th.ones(1, 2), discounts.cumprod(0)])
    n_step = (reach[:-1] * rewards).cumsum(0) + reach[1:] * values
    weights = th.tensor([0.3, 0.3 * 0.7, 0.3 * 0.7**2, 0.7**3])
    th.testing.assert_close(lambda_returns(rewards, discounts, values, 0.7)[0], weights @ n_step)
