"""The models whose pickles name the package's inner modules, or that hold a family. Run as a script, this saves those
that the present format lacks; a file that exists is never made again."""

import importlib
import json

import numpy as np
from gymnasium import spaces

from helpers import ROOT, observations
from sb3_lifelong import LifelongDyna, UCBlvd
from sb3_lifelong.features import Dynamics, Learned
from sb3_lifelong.storage.files import FORMAT_VERSION
from sequences import Floor, Slider, first_coordinate


def steps():
    return Slider(is_discrete=True)


def frozen(**arguments):
    trained = UCBlvd("MlpPolicy", steps(), seed=0, **arguments).learn(520)
    return UCBlvd("MlpPolicy", steps(), features=trained.features, seed=1).learn(100)


def near(states, actions, next_states, parameters):
    """Saved files refer to it by this name."""
    return -abs(first_coordinate(states, actions, next_states) - parameters[:, 0])


def dyna_family():
    arguments = {"policy_kwargs": {"net_arch": [8], "dynamics_arch": [8]}, "effort": 0.02, "learning_starts": 0}
    model = LifelongDyna("MlpPolicy", Slider(), seed=0, **arguments).learn(260)
    return model.set_task("near", reward=near, parameters=spaces.Box(-0.5, 0.5, (1,)))


def controller():
    arguments = {"policy_kwargs": {"net_arch": [8], "dynamics_arch": [8]}, "effort": 0.02, "learning_starts": 0}
    plant = {"history": 2, "offset_free": True, "limits": spaces.Box(-0.9, 0.9, (1,))}
    return LifelongDyna("MlpPolicy", Slider(), seed=0, **arguments, **plant).learn(260)


class Rig:
    """Its reward is a method, so a pickle of that may hold the whole model. Saved files refer to it by this name."""

    def __init__(self):
        self.model, self.corner = UCBlvd("MlpPolicy", Floor(15), seed=0).explore(200), 3
        self.model.set_task("corner", reward=self.reward)

    def reward(self, states, actions, next_states):
        return next_states == self.corner


def whole_family():
    model = UCBlvd("MlpPolicy", Floor(15, slip=0), seed=0).explore(200)
    return model.set_task("near", reward=near, parameters=spaces.Box(0, 6, (2,), np.int64))


# The class, the environment, how the model is made, and a member if it is a family.
MODELS = {
    "frozen_dynamics": (UCBlvd, steps, lambda: frozen(features=Dynamics(8)), None),
    "frozen_network": (UCBlvd, steps, lambda: frozen(features=Learned(0.2), policy_kwargs={"net_arch": [8]}), None),
    "imagined_family": (LifelongDyna, Slider, dyna_family, [0.25]),
    "controller": (LifelongDyna, Slider, controller, None),
    "method_reward": (UCBlvd, lambda: Floor(15), lambda: Rig().model, None),
    "whole_family": (UCBlvd, lambda: Floor(15, slip=0), whole_family, [5, 1]),
}


def save_missing():
    for name, (kind, make, train, member) in MODELS.items():
        path = ROOT / "tests" / "saved_models" / f"format_{FORMAT_VERSION}" / f"{kind.__name__}_{name}.zip"
        if not path.exists():
            (model := train()).save(path)
            model.policy.save(path.with_suffix(".pt"))
            batch = observations(make(), 12)
            record = {"observations": batch, "actions": model.predict(batch, deterministic=True, parameters=member)[0]}
            if kind is UCBlvd:
                record["q"] = model.policy.q_values(batch, True, parameters=member)
            path.with_suffix(".json").write_text(json.dumps(record, default=np.ndarray.tolist) + "\n")


if __name__ == "__main__":
    importlib.import_module("saved_features").save_missing()  # so that pickles name this module, and not __main__
