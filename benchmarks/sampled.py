"""The sampled route's speed and memory: beside PySCF, in parallel, and for each sampler."""

from __future__ import annotations

import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import mean, median

from diagccmc_core import solve
from diagccmc_core.problem.method import Method
from reference_runs import hamiltonian

from . import launch, tables
from .job import Figures
from .launch import miss

SEEDS = (1, 2, 3)
PARALLEL_STEPS = 60
ours, theirs = partial(launch.ours, route="sampled"), partial(launch.theirs, conv_tol=1e-4)


def beside_pyscf(problems: list[tuple[str, int]], seeds: tuple[int, ...]) -> None:
    tables.header(
        *("case", "PySCF CPU s", "our CPU s", "times quicker", "PySCF MB", "ours", "share"),
        *("PySCF miss / µEh", "ours, by seed"),
    )
    for case, level in problems:
        runs, peer = [ours(case, level, seed=seed)[0] for seed in seeds], theirs(case, level)
        assert all(each["converged"] for each in [*runs, peer])
        cpu, memory = mean(run["cpu"] for run in runs), max(run["bytes"] for run in runs)
        tables.row(
            f"{case} {Method(level).name}",
            *(f"{peer['cpu']:.0f}", f"{cpu:.1f}", f"{peer['cpu'] / cpu:.1f}"),
            *(f"{peer['bytes'] / 1e6:.0f}", f"{memory / 1e6:.0f}", f"{memory / peer['bytes']:.2f}"),
            miss(case, level, peer),
            ", ".join(miss(case, level, run) for run in runs),
        )


def peer() -> None:
    beside_pyscf([("h2o-1.0re", 4), ("h2o-dz", 4), ("n2-tz", 3)], SEEDS)


def unsymmetric() -> None:
    beside_pyscf([("h2o-dimer", 3)], SEEDS[:1])


def parallel() -> None:
    """The same number of steps each time, so that luck in stopping plays no part."""
    job = partial(ours, "n2-dz", 4, steps=PARALLEL_STEPS)
    runs: dict[str, list[list[Figures]]] = defaultdict(list)
    for seed in range(1, 6):
        runs["one thread"].append(job(seed=seed))
        runs["two threads"].append(job(seed=seed, threads=2))
        runs["two ranks"].append(job(seed=seed, ranks=2))
        # The most that this machine's two cores can give.
        with ThreadPoolExecutor() as pool:
            jobs = [pool.submit(job, seed=seed) for _ in range(2)]
        slower = max((each.result()[0] for each in jobs), key=lambda figures: figures["wall"])
        runs["two separate jobs, per job"].append([slower | {"wall": slower["wall"] / 2}])
    tables.header("n2-dz CCSDTQ", "wall s", "speed-up", "quadruples held", "MB sent a step", "miss")
    alone = median(ranks[0]["wall"] for ranks in runs["one thread"])
    for name, by_seed in runs.items():
        walls = [ranks[0]["wall"] for ranks in by_seed]
        tables.row(
            name,
            ", ".join(f"{wall:.1f}" for wall in walls),
            f"{alone / median(walls):.2f}",
            " + ".join(str(rank["top_rank_held"]) for rank in by_seed[0]),
            f"{by_seed[0][0]['bytes_sent'] / PARALLEL_STEPS / 1e6:.1f}",
            miss("n2-dz", 4, by_seed[0][0]),
        )


def samplers() -> None:
    tables.header("h2o-1.0re CCSDTQ", "steps", "CPU s", "miss / µEh", "σ² × CPU s", "over default")
    ways = {
        "default: proportional, semistochastic": {"steps": 600},
        "proportional": {"steps": 600, "semistochastic": False},
        "even": {"max_time": 150, "target_error": 1e-9, "sampler": "even"},
    }
    costs = []
    for name, options in ways.items():
        problem, started = hamiltonian("h2o-1.0re"), time.process_time()
        result = solve(problem, "ccsdtq", route="sampled", seed=1, **options)
        # Only the averaged steps count, so that a slow start is not held against a sampler.
        attempts = result.trace["attempts"]
        cpu = (
            (time.process_time() - started)
            * attempts[result.steps_discarded :].sum()
            / attempts.sum()
        )
        costs.append(result.standard_error**2 * cpu)
        figures = f"{cpu:.0f}", miss("h2o-1.0re", 4, result.to_dict()), f"{costs[-1]:.1e}"
        tables.row(name, result.steps, *figures, f"{costs[-1] / costs[0]:.0f}")


def large() -> None:
    (run,) = ours("n2-tz", 4, threads=2, seed=1)
    tables.header("n2-tz CCSDTQ", "converged", "steps", "quadruples stored", "wall s", "GB")
    tables.row(
        tables.bracketed(run["correlation_energy"], run["standard_error"]),
        *(run["converged"], run["steps"], f"{run['states_by_rank'][-1]:.3g}"),
        *(f"{run['wall']:.0f}", f"{run['bytes'] / 1e9:.1f}"),
    )


if __name__ == "__main__":
    tables.run_parts(__doc__, [peer, unsymmetric, parallel, samplers, large])
