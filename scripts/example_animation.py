"""An arm explores once, with no reward. Then it is asked for three things, and plays each with no further step.

Writes new_reward.gif. It needs MuJoCo, and no screen.
"""

import argparse

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from sb3_lifelong import LifelongDyna

SIDE, PIXELS_PER_METRE, LINK_METRES = 240, 430, np.array([0.1, 0.11])
N_EPISODES, STEP_MILLISECONDS = 3, 40


def effort(actions: np.ndarray) -> np.ndarray:
    return 0.1 * np.square(actions).sum(1)


# A state has the joints' cosines (0, 1), sines (2, 3) and speeds (6, 7), the dot (4, 5), and the tip's offset from it.
REWARDS = {
    "touch the dot": lambda s, a, t: -5 * np.linalg.norm(t[:, 8:10], axis=1) - effort(a),
    "point upwards": lambda s, a, t: t[:, 2] + t[:, 1] - effort(a),
    "circle": lambda s, a, t: t[:, 1] - abs(t[:, 6] - 8) / 4 - effort(a),
}


def picture(state: np.ndarray, caption: str) -> Image.Image:
    def pixels(metres: np.ndarray) -> np.ndarray:
        return SIDE / 2 + np.array([0, 10]) + metres * [1, -1] * PIXELS_PER_METRE

    image, angles = Image.new("RGB", (SIDE, SIDE), "white"), np.arctan2(state[2:4], state[:2]).cumsum()
    links = LINK_METRES[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    pen, joints, dot = ImageDraw.Draw(image), pixels(np.vstack([[0, 0], links.cumsum(0)])), pixels(state[4:6])
    pen.line(joints.ravel().tolist(), "steelblue", 9)
    for joint in joints:
        pen.ellipse([*joint - 6, *joint + 6], "navy")
    pen.ellipse([*dot - 4, *dot + 4], "crimson")
    pen.text((SIDE / 2, 12), caption, "black", ImageFont.load_default(15), anchor="mm")
    return image


def film(model: LifelongDyna, task: str) -> list[Image.Image]:
    env, frames = gym.make("Reacher-v5"), []
    for seed in range(N_EPISODES):
        state, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            frames.append(picture(state, task))
            state, _, _, is_over, _ = env.step(model.predict(state, deterministic=True, task=task)[0])
    return frames


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=4000)
parser.add_argument("--effort", type=float, default=1.0)
options = parser.parse_args()
model = LifelongDyna("MlpPolicy", "Reacher-v5", effort=options.effort, seed=0)
n_calls = model.explore(options.steps).n_planning_calls
films = [film(model.set_task(task, reward=reward), task) for task, reward in REWARDS.items()]
frames = [Image.new("RGB", (len(films) * SIDE, SIDE)) for _ in films[0]]
for index, frame in enumerate(frames):
    for column, each in enumerate(films):
        frame.paste(each[index], (column * SIDE, 0))
frames[0].save("new_reward.gif", save_all=True, append_images=frames[1:], duration=STEP_MILLISECONDS, loop=0)
print(f"Wrote new_reward.gif. Planning calls for the new rewards: {model.n_planning_calls - n_calls}")
