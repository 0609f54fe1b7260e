"""One trained hopper plays two tasks, with no planning for them. Writes gaits.gif. It needs MuJoCo, and no screen."""

import argparse

import mo_gymnasium
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lifelong_envs import TaskStream
from sb3_lifelong import UCBlvdGPI

TASKS = {"go fast": [0.8, 0.1, 0.1], "save energy": [0.1, 0.1, 0.8]}
WIDTH, HEIGHT, GROUND, PIXELS_PER_METRE = 260, 240, 225, 90
N_STEPS, STEPS_PER_FRAME = 480, 5


def make_env() -> TaskStream:
    return TaskStream(mo_gymnasium.make("mo-hopper-v5"))


def picture(env: TaskStream, caption: str) -> Image.Image:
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


def film(model: UCBlvdGPI, name: str) -> list[Image.Image]:
    env, frames, total = make_env(), [], np.zeros(3)
    observation = env.reset(seed=0, options={"task": TASKS[name]})[0]
    for step in range(N_STEPS):
        if step % STEPS_PER_FRAME == 0:
            frames.append(picture(env, f"{name}: {TASKS[name]}"))
        observation, _, has_fallen, _, info = env.step(model.predict(observation, deterministic=True)[0])
        total += info["vector_reward"]
        if has_fallen:
            break
    print(f"{name}: {step + 1} steps; rewards per step for speed, height and energy: {(total / (step + 1)).round(2)}")
    return frames


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60_000)
model = UCBlvdGPI("MlpPolicy", make_env(), seed=0).learn(parser.parse_args().steps)
n_calls, films = model.n_planning_calls, [film(model, name) for name in TASKS]
frames = [Image.new("RGB", (len(films) * WIDTH, HEIGHT)) for _ in range(max(map(len, films)))]
for index, frame in enumerate(frames):
    for column, each in enumerate(films):
        frame.paste(each[min(index, len(each) - 1)], (column * WIDTH, 0))
frames[0].save("gaits.gif", save_all=True, append_images=frames[1:], duration=8 * STEPS_PER_FRAME, loop=0)
print(f"Wrote gaits.gif, with {model.n_planning_calls - n_calls} planning calls for these tasks.")
