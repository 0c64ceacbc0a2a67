"""Exact jobs with their history on disk, or with their top rank divided among MPI ranks."""

from __future__ import annotations

from . import launch, tables
from .job import PROGRESS, Figures

EXACT = {"route": "exact"}
SCRATCH = {"scratch": str(PROGRESS.parent)}


def _memory(run: Figures) -> tuple[str, str]:
    """The growth in GB, and in copies of the top rank."""
    return f"{run['grown'] / 1e9:.2f}", f"{run['grown'] / 4 / run['states_by_rank'][-1]:.1f}"


def disk() -> None:
    """With ample memory, and with little more than the least that the job accepts."""
    tables.header("benzene CCSDT", "growth, GB", "copies of T3", "wall s", "energy")
    for name, memory in ("in memory", 12 * 10**9), ("on disk", 125 * 10**7):
        (run,) = launch.ours("benzene-1.397", 3, memory=memory, **EXACT, **SCRATCH)
        tables.row(name, *_memory(run), f"{run['wall']:.0f}", f"{run['correlation_energy']:.7f}")


def ranks() -> None:
    """The time counts only where each rank has a core."""
    tables.header("N2 CCSDTQ", "growth, GB", "over one's", "wall s", "GB sent", "energy")
    for count in 1, 2, 4:
        runs = launch.ours("n2-tz", 4, count, **EXACT)
        grown, wall, sent = (max(x[key] for x in runs) for key in ("grown", "wall", "bytes_sent"))
        if count == 1:
            alone = grown
        tables.row(
            *(f"{count} ranks", f"{grown / 1e9:.2f}", f"{grown / alone:.2f}", f"{wall:.0f}"),
            *(f"{sent / 1e9:.1f}", f"{runs[0]['correlation_energy']:.7f}"),
        )


def naphthalene() -> None:
    """It takes an hour, and resumes if it is stopped."""
    tables.header("naphthalene", "correlation energy", "less CCSD(T) / mEh", "CPU s", "peak GB")
    options = {"memory": 20 * 10**9, "corrections": True, "checkpoint": f"{PROGRESS.parent}/saved"}
    (run,) = launch.ours("naphthalene", 3, **options, **EXACT, **SCRATCH)
    energy = run["correlation_energy"]
    tables.row(
        *("CCSDT", f"{energy:.6f}", f"{1e3 * (energy - run['levels']['CCSD(T)']):.3f}"),
        *(f"{run['cpu']:.0f}", f"{run['bytes'] / 1e9:.1f}"),
    )


if __name__ == "__main__":
    tables.run_parts(__doc__, [disk, ranks, naphthalene])
