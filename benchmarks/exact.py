"""The exact route's speed and memory: beside PySCF, and in parallel."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from . import launch, tables
from .launch import miss, name

ours, theirs = partial(launch.ours, route="exact"), partial(launch.theirs, conv_tol=1e-6)


def beside_pyscf(problems: list[tuple[str, int]], **options: float) -> None:
    """Ours runs before and after the peer, since the machine's speed drifts."""
    tables.header(
        *("case", "PySCF CPU s", "our CPU s", "times quicker", "PySCF MB", "ours", "share"),
        *("PySCF miss / µEh", "ours", "share of SGEMM"),
    )
    for case, level in problems:
        runs, peer = ours(case, level, census=True, **options), theirs(case, level)
        runs += ours(case, level, **options)
        assert all(each["converged"] for each in [*runs, peer])
        cpu, run = median(each["cpu"] for each in runs), runs[0]
        tables.row(
            f"{case} {name(level).upper()}",
            *(f"{peer['cpu']:.0f}", f"{cpu:.1f}", f"{peer['cpu'] / cpu:.3g}"),
            *(f"{peer['bytes'] / 1e6:.0f}", f"{run['bytes'] / 1e6:.0f}"),
            f"{run['bytes'] / peer['bytes']:.2f}",
            *(miss(case, level, peer), miss(case, level, run), launch.share_of_sgemm(run)),
        )


def triples() -> None:
    beside_pyscf([(case, 3) for case in ("bh3p-uhf", "methanol-c1", "h2o-dimer", "n2-tz")])


def quadruples() -> None:
    beside_pyscf([(case, 4) for case in ("h2o-1.0re", "h2o-dz", "nh3-c1")])


def double() -> None:
    """The loosest round target that takes double precision. PySCF still stops at 1 µEh."""
    beside_pyscf([("methanol-c1", 3)], target_error=1e-5)


def parallel() -> None:
    job = partial(ours, "nh3-c1", 4)
    ways = {
        "one thread": job,
        "two threads": partial(job, threads=2),
        "two ranks": partial(job, ranks=2),
    }
    walls: dict[str, list[float]] = {way: [] for way in [*ways, "two separate jobs, per job"]}
    for _ in range(3):
        for way, run in ways.items():
            walls[way].append(run()[0]["wall"])
        # The most that this machine's two cores can give.
        with ThreadPoolExecutor() as pool:
            jobs = [pool.submit(job) for _ in range(2)]
        walls["two separate jobs, per job"].append(
            max(each.result()[0]["wall"] for each in jobs) / 2
        )
    tables.header("nh3-c1 CCSDTQ", "wall s", "speed-up")
    for way, times in walls.items():
        speed_up = median(walls["one thread"]) / median(times)
        tables.row(way, ", ".join(f"{wall:.1f}" for wall in times), f"{speed_up:.2f}")


def density() -> None:
    tables.header("case", "energy, CPU s", "with the density", "Λ and density over energy")
    for case, level in ("h2o-dimer", 3), ("methanol-c1", 3), ("h2o-dz", 4), ("nh3-c1", 4):
        plain, both = (ours(case, level, density=wanted)[0]["cpu"] for wanted in (False, True))
        tables.row(
            f"{case} {name(level).upper()}",
            f"{plain:.1f}",
            f"{both:.1f}",
            f"{both / plain - 1:.1f}",
        )


def large() -> None:
    tables.header("two threads", "correlation energy", "steps", "wall s", "our CPU s", "GB")
    case, level = "n2-tz", 4
    (run,) = ours(case, level, threads=2, memory=8 * 10**9)
    assert run["converged"]
    tables.row(
        *(f"{case} {name(level).upper()}", f"{run['correlation_energy']:.7f}", run["steps"]),
        *(f"{run['wall']:.0f}", f"{run['cpu']:.0f}", f"{run['bytes'] / 1e9:.1f}"),
    )


if __name__ == "__main__":
    tables.run_parts(__doc__, [triples, quadruples, double, parallel, density, large])
