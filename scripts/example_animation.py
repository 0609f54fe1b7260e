"""A hopper learns to hop. Then it is given a new reward, and plays it with no further step.

Writes new_reward.gif. It needs MuJoCo, and no screen.
"""

import argparse

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from sb3_lifelong import UCBlvdGPI

WIDTH, HEIGHT, GROUND, PIXELS_PER_METRE = 260, 240, 225, 90
N_STEPS, STEPS_PER_FRAME = 480, 5


def standing_still(states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> np.ndarray:
    """Entry 1 of a state is the torso's angle, and entry 5 its speed."""
    return np.exp(-abs(next_states[:, 5]) - 5 * abs(next_states[:, 1]))


def picture(env: gym.Env, caption: str) -> Image.Image:
    """From the side, following the robot. Each limb is a capsule."""
    image, model, data = Image.new("RGB", (WIDTH, HEIGHT), "white"), env.unwrapped.model, env.unwrapped.data
    pen, x = ImageDraw.Draw(image), data.qpos[0]
    pen.rectangle([6, GROUND, WIDTH - 6, GROUND + 8], "lightgrey")
    for mark in WIDTH / 2 + PIXELS_PER_METRE * (np.arange(-1, 1.5, 0.5) - x % 0.5 + 0.25):
        pen.line([mark, GROUND, mark, GROUND + 8], "grey", 3)
    for limb in range(1, model.ngeom):
        (radius, half_length, _), axis = model.geom_size[limb], data.geom_xmat[limb].reshape(3, 3)[:, 2]
        ends = (data.geom_xpos[limb] + np.outer([-1, 1], axis) * half_length)[:, [0, 2]]
        ends, radius = [WIDTH / 2, GROUND] + (ends - [x, 0]) * [1, -1] * PIXELS_PER_METRE, radius * PIXELS_PER_METRE
        pen.line(ends.ravel().tolist(), "steelblue", round(2 * radius))
        for end in ends:
            pen.ellipse([*end - radius, *end + radius], "navy")
    pen.text((10, 4), f"{caption}\n{x:.1f} m", "black", ImageFont.load_default(15))
    return image


def film(model: UCBlvdGPI, task: str, caption: str) -> list[Image.Image]:
    env, frames = gym.make("Hopper-v5"), []
    observation = env.reset(seed=0)[0]
    for step in range(N_STEPS):
        if step % STEPS_PER_FRAME == 0:
            frames.append(picture(env, caption))
        observation, _, has_fallen, _, _ = env.step(model.predict(observation, deterministic=True, task=task)[0])
        if has_fallen:
            break
    print(f"{caption}: {step + 1} steps, {env.unwrapped.data.qpos[0]:.1f} m")
    return frames


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60_000)
model = UCBlvdGPI("MlpPolicy", "Hopper-v5", seed=0).learn(parser.parse_args().steps)
n_calls = model.n_planning_calls
model.set_task("stand", reward=standing_still)
films = [film(model, "default", "trained: hop"), film(model, "stand", "new reward: stand still")]
frames = [Image.new("RGB", (len(films) * WIDTH, HEIGHT)) for _ in range(max(map(len, films)))]
for index, frame in enumerate(frames):
    for column, each in enumerate(films):
        frame.paste(each[min(index, len(each) - 1)], (column * WIDTH, 0))
frames[0].save("new_reward.gif", save_all=True, append_images=frames[1:], duration=8 * STEPS_PER_FRAME, loop=0)
print(f"Wrote new_reward.gif. Planning calls for the new reward: {model.n_planning_calls - n_calls}")
