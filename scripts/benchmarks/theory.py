"""The paper's claims, measured: regret against K, planning calls against K, and both against m.

Each seed draws its own linear MDP. The algorithms are the paper's to the letter, with its theorems' radii.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch as th

from harness.measuring import argument_parser, in_parallel, number, print_setup, print_table, stream, train
from lifelong_envs import Adversary, LinearMDP
from sb3_lifelong import LifelongLSVI, SharedLSVI, UCBlvd, UCBlvdGPI
from sb3_lifelong.cli.plots import COLOURS, draw_band, new_figure
from sb3_lifelong.cli.summary import half_width

D, M, HORIZON, EPISODES = 4, 3, 3, 1000
CONSTANT = 0.012  # the theorems' c
OBJECTIVES = (2, 4, 8, 16)
VARIANTS = {
    "LifelongLSVI": (LifelongLSVI, COLOURS["LifelongLSVI"]),
    "UCBlvd": (UCBlvd, COLOURS["UCBlvd"]),
    "UCBlvd, unknown rewards": (UCBlvd, "#D55E00"),
    "UCBlvd, general ψ": (UCBlvd, "#56B4E9"),
    "SharedLSVI": (SharedLSVI, COLOURS["SharedLSVI"]),
    "UCBlvdGPI": (UCBlvdGPI, COLOURS["UCBlvdGPI"]),
}
PAPERS = list(VARIANTS)[:5]


@dataclass(frozen=True)
class Experiment:
    """:param tasks: "vertices", "adversary" (among the vertices), "uniform", or "treasure" for another environment"""

    variant: str
    tasks: str = "vertices"
    m: int = M
    constant: float = CONSTANT

    @property
    def episodes(self) -> int:
        """Unknown rewards take longest to learn. The slowest runs, and those beside the main claim, are halved."""
        if "unknown" in self.variant:
            return 2 * EPISODES
        is_main = self.tasks in ("vertices", "adversary") and (self.m, self.constant) == (M, CONSTANT)
        return EPISODES if is_main and self.variant != "LifelongLSVI" else EPISODES // 2


def rotated_per_task(env: LinearMDP, seed: int) -> Any:
    """A ψ that meets the assumptions and is no Kronecker product: each vertex has a random subspace of its own."""
    m, rng = env.n_objectives, np.random.default_rng(seed)
    maps, phi = th.tensor(np.linalg.qr(rng.normal(size=(m * D, m * D)))[0]).reshape(m, D, -1), th.tensor(env.phi)
    return lambda states, tasks: phi[states] @ th.einsum("bm,mdk->bdk", tasks, maps)


def make_model(experiment: Experiment, seed: int, n_episodes: int) -> Any:
    algorithm = VARIANTS[experiment.variant][0]
    if experiment.tasks == "treasure":
        unrefined = {"anchor_budget": 0} if algorithm is UCBlvd else {}
        return algorithm("LinearPolicy", stream("deep-sea-treasure-v0", 25), seed=seed, **unrefined)
    feedback = "scalar" if "unknown" in experiment.variant else "known"
    tasks = "uniform" if experiment.tasks == "uniform" else "vertices"
    env = LinearMDP(D, experiment.m, HORIZON, seed=seed, tasks=tasks, feedback=feedback)
    model = algorithm(
        "LinearPolicy",
        env,
        beta="theory",
        beta_constant=experiment.constant,
        lifetime_steps=n_episodes * HORIZON,
        joint_features=rotated_per_task(env, seed) if "general" in experiment.variant else None,
        seed=seed,
    )
    if experiment.tasks == "adversary":
        env.set_tasks(Adversary(env, model))
    return model


def measure(experiment: Experiment, seed: int, n_episodes: int) -> dict[str, np.ndarray]:
    """Cumulative regret, planning calls and their bound, after each episode."""
    regret, planning = train(make_model(experiment, seed, n_episodes), n_episodes)
    episodes = np.arange(n_episodes) + 1
    calls = np.searchsorted(planning["episode"], episodes, side="right")
    sizes = {"UCBlvd, unknown rewards": [D, D * M], "SharedLSVI": [D * experiment.m]}.get(experiment.variant, [D])
    bound = sum(size * HORIZON * np.log1p(episodes / size) for size in sizes)
    return {"regret": regret["cumulative"], "calls": calls, "bound": bound}


Results = dict[Experiment, dict[str, np.ndarray]]


def exponent(curve: np.ndarray) -> float:
    """The slope of log regret against log K, over the second half of the run."""
    half = len(curve) // 2
    return float(np.polyfit(np.log(np.arange(half, len(curve)) + 1), np.log(curve[half:].clip(1e-12)), 1)[0])


def with_interval(samples: Any) -> str:
    return f"{number(np.mean(samples))} ± {number(float(half_width(samples)))}"


REGRET_PANELS = {
    "Random vertex tasks": [Experiment(name) for name in PAPERS],
    "Adversarial vertex tasks and starts": [Experiment(name, "adversary") for name in PAPERS],
    "Completeness fails: the whole simplex": [Experiment("UCBlvd", "uniform")],
    "Completeness fails: deep-sea-treasure": [Experiment(name, "treasure") for name in ("UCBlvd", "UCBlvdGPI")],
}
OTHER_CONSTANTS = [
    Experiment("UCBlvd", constant=1.0),
    Experiment("UCBlvd", "adversary", constant=0.003),
    Experiment("LifelongLSVI", "adversary", constant=0.024),
]
BY_OBJECTIVES = {name: [Experiment(name, m=m) for m in OBJECTIVES] for name in ("UCBlvd", "SharedLSVI")}


def report_regret(results: Results, out: Path) -> None:
    figure, panels = new_figure(4, n_rows=2)
    rows = []
    for panel, (title, experiments) in zip(panels, REGRET_PANELS.items(), strict=True):
        for experiment in experiments:
            curves, name = results[experiment]["regret"], experiment.variant
            label = f"{name}: {exponent(curves.mean(0)):.2f}"
            draw_band(panel, np.arange(curves.shape[1]) + 1, curves, 0, label=label, color=VARIANTS[name][1])
            rows.append((title, name, curves))
        panel.set(title=title, xlabel="episodes K", ylabel="cumulative regret")
        panel.legend(title="fitted exponent", frameon=False, fontsize=8, loc="upper left")
    figure.savefig(out / "theory_regret.png")
    rows += [
        (f"{each.tasks}, c = {each.constant:g}", each.variant, results[each]["regret"]) for each in OTHER_CONSTANTS
    ]
    print_table(
        ["tasks", "algorithm", "regret", "exponent of the mean", "exponents of the seeds"],
        [
            [*names, with_interval(c[:, -1]), exponent(c.mean(0)), with_interval([*map(exponent, c)])]
            for *names, c in rows
        ],
    )


def report_calls(results: Results, out: Path) -> None:
    figure, panels = new_figure(4, n_rows=2)
    rows = []
    for panel, name in zip(panels, PAPERS[1:], strict=True):
        bound = results[Experiment(name)]["bound"][0]
        episodes = np.arange(len(bound)) + 1
        panel.plot(episodes, bound + 1, "k--", label="bound + 1")
        for tasks, style in (("vertices", "-"), ("adversary", ":")):
            calls = results[Experiment(name, tasks)]["calls"]
            label = "random" if tasks == "vertices" else "adversarial"
            draw_band(panel, episodes, calls, 0, label=label, color=VARIANTS[name][1], linestyle=style)
            rows.append([name, label, with_interval(calls[:, -1]), bound[-1], (calls / (bound + 1)).max()])
        panel.set(title=name, xlabel="episodes K", ylabel="planning calls", xscale="log")
        panel.legend(frameon=False)
    figure.savefig(out / "theory_calls.png")
    print_table(["algorithm", "tasks", "calls", "bound", "largest calls / (bound + 1)"], rows)


def report_objectives(results: Results, out: Path) -> None:
    figure, panels = new_figure(2)
    columns = []
    for panel, (key, label) in zip(panels, {"regret": "total regret", "calls": "planning calls"}.items(), strict=True):
        finals = {name: np.array([results[each][key][:, -1] for each in row]) for name, row in BY_OBJECTIVES.items()}
        for name, values in finals.items():
            draw_band(panel, OBJECTIVES, values.T, 0, label=name, color=COLOURS[name], marker="o")
            columns.append([with_interval(seeds) for seeds in values])
        columns.append(finals["SharedLSVI"].mean(1) / finals["UCBlvd"].mean(1))
        panel.set(xlabel="objectives m", ylabel=label, xticks=OBJECTIVES, ylim=(0, None))
        panel.legend(frameon=False)
    figure.savefig(out / "theory_objectives.png")
    header = ["m", "UCBlvd regret", "SharedLSVI regret", "ratio", "UCBlvd calls", "SharedLSVI calls", "ratio"]
    print_table(header, zip(OBJECTIVES, *columns, strict=True))


def main() -> None:
    arguments = argument_parser(__doc__, seeds=10).parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    print_setup()
    seeds, results = range(arguments.seeds), {}
    for group in (*REGRET_PANELS.values(), OTHER_CONSTANTS, *BY_OBJECTIVES.values()):
        for experiment in group:
            n_episodes = max(4, round(experiment.episodes * arguments.scale))
            runs = in_parallel(measure, [(experiment, seed, n_episodes) for seed in seeds], arguments.jobs)
            results[experiment] = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    for report in (report_regret, report_calls, report_objectives):
        report(results, arguments.out)
