"""The numbers that govern one step."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    """Granularities are indexed by rank, with 0 for the stochastic energy estimator."""

    granularities: tuple[float, ...]  # Δ; 0 keeps a rank whole
    evaluation_granularities: tuple[float, ...]  # γ
    time_step: float  # the longest δτ
    max_contribution: float | None  # ε, which may shorten δτ
    preconditioner: str

    def describe(self) -> str:
        """In a few words, for the highest rank."""
        return (
            f"time step {self.time_step:.3g}, granularity {self.granularities[-1]:.2g}, "
            f"evaluation granularity {self.evaluation_granularities[-1]:.2g}"
        )

    def rows(self) -> list[tuple[str, str]]:
        """In full, for the report."""
        epsilon = self.max_contribution
        limit = f" at most, for contributions up to {epsilon:.2g}" if epsilon else ""
        return [
            ("Preconditioner", self.preconditioner),
            ("Time step", f"{self.time_step:.3g}{limit}"),
            ("Granularity by rank", _by_rank(self.granularities)),
            ("Evaluation granularity", _by_rank(self.evaluation_granularities)),
        ]


def _by_rank(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.2g}" if value else "exact" for value in values[1:])
