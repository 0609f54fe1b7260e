"""One trained model plays four tasks that it has never met, side by side, with no planning. Writes tasks.gif."""

import os

import mo_gymnasium
from PIL import Image, ImageDraw, ImageFont

from lifelong_envs import TaskStream
from sb3_lifelong import UCBlvdGPI

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
TREASURE_WEIGHTS, SIDE, CAPTION, HORIZON = (0.25, 0.47, 0.56, 0.9), 220, 44, 25


def make_env(render_mode: str | None = None) -> TaskStream:
    return TaskStream(mo_gymnasium.make("deep-sea-treasure-v0", render_mode=render_mode), horizon=HORIZON)


def panel(env: TaskStream, caption: str) -> Image.Image:
    image = Image.new("RGB", (SIDE + 8, SIDE + CAPTION), "white")
    image.paste(Image.fromarray(env.render()).resize((SIDE, SIDE)), (4, CAPTION))
    ImageDraw.Draw(image).text((6, 3), caption, "black", ImageFont.load_default(15))
    return image


model = UCBlvdGPI("MlpPolicy", make_env(), seed=0).learn(5000)
n_calls, films = model.n_planning_calls, []
for weight in TREASURE_WEIGHTS:
    env, task = make_env("rgb_array"), f"treasure {weight:.0%}, time {1 - weight:.0%}"
    observation, is_over = env.reset(options={"task": [weight, 1 - weight]})[0], False
    films.append([panel(env, task)])
    while not is_over:
        observation, _, terminated, truncated, info = env.step(int(model.predict(observation, deterministic=True)[0]))
        found = f"\nfound {info['vector_reward'][0]:.1f} at step {observation['step']}" if terminated else ""
        films[-1].append(panel(env, task + found))
        is_over = terminated or truncated

frames = [Image.new("RGB", (len(films) * (SIDE + 8), SIDE + CAPTION)) for _ in range(max(map(len, films)))]
for step, frame in enumerate(frames):
    for column, film in enumerate(films):
        frame.paste(film[min(step, len(film) - 1)], (column * (SIDE + 8), 0))
frames[0].save(
    "tasks.gif", save_all=True, append_images=frames[1:], duration=[200] * (len(frames) - 1) + [2500], loop=0
)
print(f"Wrote tasks.gif, with {model.n_planning_calls - n_calls} planning calls for these tasks.")
