import copy

import torch as th

from sb3_lifelong.nn.optimizer import AveragingOptimizer, Optimizer

INPUTS = th.arange(12.0).view(4, 3)


def step_by_torch(network, optimizer, largest_gradient=th.inf):
    optimizer.zero_grad()
    network(INPUTS).square().mean().backward()
    th.nn.utils.clip_grad_norm_(network.parameters(), largest_gradient)
    optimizer.step()


def test_it_is_torchs_adamw_on_clipped_gradients_and_skips_one_that_is_not_finite():
    plain = th.nn.Linear(3, 2)
    network, reference = copy.deepcopy(plain), th.optim.AdamW(plain.parameters(), 0.01, weight_decay=0.05)
    optimizer = Optimizer(network, weight_decay=0.05)
    with optimizer:
        for _ in range(4):
            assert optimizer.step(network(INPUTS).square().mean(), 0.01)
            assert not optimizer.step(network(INPUTS).mean() * th.inf, 0.01)
            step_by_torch(plain, reference, 1.0)
    th.testing.assert_close(network.state_dict(), plain.state_dict())


def test_the_trained_weights_outlast_a_planning_call_as_their_lead_on_the_average():
    plain = th.nn.Linear(3, 2)
    averaged, expected, state = copy.deepcopy(plain), plain.weight.detach().clone(), {}
    reference = th.optim.AdamW(plain.parameters(), 0.01, weight_decay=0.05)
    for _ in range(3):
        trained = copy.deepcopy(averaged)
        optimizer = AveragingOptimizer(trained, averaged, 0.1, 0.05, state)
        with optimizer:
            for _ in range(4):
                optimizer.step(trained(INPUTS).square().mean(), 0.01)
                step_by_torch(plain, reference)
                expected = 0.9 * expected + 0.1 * plain.weight.detach()
    th.testing.assert_close(trained.state_dict(), plain.state_dict())
    th.testing.assert_close(averaged.weight.detach(), expected)
