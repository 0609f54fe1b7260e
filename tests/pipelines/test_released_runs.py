"""Seeded runs give the actions and planning calls that the first release gave, wherever no default has changed.

Run as a script, this records them.
"""

import json

import gymnasium as gym
import pytest

from helpers import ALGORITHMS, ROOT, EveryStep, lake, small_mdp, treasure
from sb3_lifelong import UCBlvd
from sb3_lifelong.callbacks import ReplanningCallback
from sb3_lifelong.features import RadialBasis, RandomFourier

pytestmark = pytest.mark.filterwarnings("ignore:UCBlvd's completeness")

RECORD = ROOT / "tests" / "saved_models" / "released_runs.json"
SETUPS = {
    "finite": (lambda: treasure("uniform", 10), {}),
    "noisy": (lambda: lake(is_slippery=True), {}),
    "continuous": (lambda: gym.make("CartPole-v1", max_episode_steps=20), {"features": RandomFourier(24)}),
    "merging": (
        lambda: gym.make("MountainCar-v0", max_episode_steps=20),
        {"features": RadialBasis(), "state_budget": 60},
    ),
    "scalar": (lambda: small_mdp(feedback="scalar", tasks="uniform"), {}),
    "known": (lambda: small_mdp(tasks="uniform"), {}),
}


def run(algorithm, setup, beta):
    make, arguments = SETUPS[setup]
    actions, planning = [], ReplanningCallback()
    arguments = {**arguments, "anchor_budget": 0} if algorithm is UCBlvd else arguments
    model = algorithm("MlpPolicy", make(), beta=beta, seed=0, **arguments)
    model.learn(300, [planning, EveryStep(lambda local: actions.append(local["actions"][0]))])
    return {"actions": "".join(map(str, actions)), "planned at": " ".join(map(str, planning.history["timestep"]))}


@pytest.mark.parametrize("beta", ["auto", 0.3])
@pytest.mark.parametrize("setup", SETUPS)
def test_a_seeded_run_is_the_released_one(algorithm, setup, beta):
    assert run(algorithm, setup, beta) == json.loads(RECORD.read_text())[f"{algorithm.__name__} {setup} {beta}"]


if __name__ == "__main__":
    cases = [(algorithm, setup, beta) for algorithm in ALGORITHMS for setup in SETUPS for beta in ("auto", 0.3)]
    RECORD.write_text(json.dumps({f"{a.__name__} {s} {b}": run(a, s, b) for a, s, b in cases}, indent=0) + "\n")
