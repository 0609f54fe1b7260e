"""What state_budget costs in return: UCBlvdGPI with RadialBasis on MountainCar for 1,500 episodes. Medians."""

import io

import numpy as np

from measuring import argument_parser, in_parallel, print_setup, print_table, train
from sb3_lifelong import UCBlvdGPI
from sb3_lifelong.features import RadialBasis

EPISODES = 1500


def measure(budget: int, seed: int, scale: float) -> list[float]:
    model, file = (
        UCBlvdGPI("LinearPolicy", "MountainCar-v0", features=RadialBasis(), state_budget=budget, seed=seed),
        io.BytesIO(),
    )
    regret, planning = train(model, max(10, EPISODES * scale))
    model.save(file)
    returns = np.array_split(regret["return"], 10)
    return [returns[1].mean(), returns[-1].mean(), model.num_timesteps, planning["seconds"].sum(), file.tell() / 1e6]


def main() -> None:
    parser = argument_parser(__doc__, seeds=3)
    parser.add_argument("--budgets", type=int, nargs="+", default=[4096, 1024, 256])
    arguments = parser.parse_args()
    print_setup()
    calls = [(budget, seed, arguments.scale) for budget in arguments.budgets for seed in range(arguments.seeds)]
    medians = np.median(np.reshape(in_parallel(measure, calls, arguments.jobs), (-1, arguments.seeds, 5)), 1)
    header = ["state_budget", "return, second tenth", "return, last tenth", "steps", "planning seconds", "file (MB)"]
    print_table(header, [[budget, *row] for budget, row in zip(arguments.budgets, medians, strict=True)])


if __name__ == "__main__":
    main()
