"""SB3's DQN and PPO with the settings that RL Zoo ships for an environment."""

from importlib import resources
from typing import Any

import yaml
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize


def _setting(value: Any) -> Any:
    """The Zoo writes a linear schedule as ``lin_0.001``, and ``policy_kwargs`` as Python."""
    if isinstance(value, str) and value.startswith("lin_"):
        return lambda remaining: remaining * float(value.removeprefix("lin_"))
    return eval(value) if isinstance(value, str) and value.startswith("dict(") else value


def tuned(method: str, env_id: str, seed: int) -> tuple[Any, int]:
    """The model, and its budget of steps."""
    text = (resources.files("rl_zoo3") / "hyperparams" / f"{method.lower()}.yml").read_text()
    settings = {name: _setting(value) for name, value in yaml.safe_load(text)[env_id].items()}
    env, n_steps = make_vec_env(env_id, settings.pop("n_envs", 1), seed), int(settings.pop("n_timesteps"))
    if settings.pop("normalize", False):
        env = VecNormalize(env, gamma=settings["gamma"])
    return {"DQN": DQN, "PPO": PPO}[method](env=env, seed=seed, device="cpu", **settings), n_steps
