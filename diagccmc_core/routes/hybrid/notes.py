"""What the hybrid route says of its series."""

from __future__ import annotations

from ...problem.job import Job
from .nested_series import NestedSeries
from .series import Series, SeriesTerm


def account(series: Series, rank: int) -> str:
    drawn = f"{_count(series.pieces)} excitors of rank {rank} were drawn."
    if not series.response:
        return f"{drawn} They add {_terms(series.pieces)}."
    noise, tail, rest = bar = series.bar
    return (
        f"{drawn} With 0, 1, 2... couplings they add {_terms(series.pieces)}. The lower ranks' "
        f"response, of about {series.response.gain:.7f}, is counted."
        f"{_of_correction(series, rank + 1)} Estimates are added for the further terms, "
        f"{tail.estimate:.7f} +/- {tail.uncertainty:.7f}, and for the rest, {rest.estimate:.7f} "
        f"+/- {rest.uncertainty:.7f}. The error bar combines a noise of {noise:.7f} with "
        f"{bar.left_out:.7f} for what is left out."
    )


def _of_correction(series: Series, rank: int) -> str:
    if not isinstance(series, NestedSeries):
        return ""
    if not series.correction:
        return f" No excitor of rank {rank} was drawn, so the energy lacks its correction."
    return (
        f" {_count(series.correction[:1])} excitors of rank {rank} were drawn. With 0 and 1 "
        f"couplings in rank {rank - 1} they add {_terms(series.correction)}."
    )


def way_out(job: Job) -> str:
    if job.is_nested:
        return f"Set stored_rank {job.level - 1}, or route exact."
    return "Set route exact or sampled."


def shortfall(series: Series, target: float) -> str:
    """Of a run that has nothing more to draw; empty if it has met the target."""
    if not series.shrinks:
        return f"The series of route hybrid does not shrink: its terms are {_terms(series.pieces)}."
    if series.meets(target):
        return ""
    return (
        f"The target of {target:.2g} is out of reach of route hybrid, whose series leaves out "
        f"about {series.bar.left_out:.2g}."
    )


def unfinished(series: Series) -> str:
    if series.is_started:
        return "max_time ran out before the error bar was known to meet the target."
    return "max_time ran out before every term had samples, so there is no error bar."


def _count(pieces: list[SeriesTerm]) -> int:
    return sum(piece.tally.n_samples for piece in pieces if piece.is_open)


def _terms(pieces: list[SeriesTerm]) -> str:
    return ", ".join(f"{x.tally.mean:.7f} +/- {x.tally.error:.7f}" for x in pieces)
