"""What the hybrid route says of its series."""

from __future__ import annotations

from .series import Series


def account(series: Series, rank: int) -> str:
    drawn = f"{series.n_samples} excitors of rank {rank} were drawn."
    if not series.response:
        return f"{drawn} They add {_terms(series)}."
    tail, rest = series.tail, series.rest_of_response
    added = (
        f" Estimates are added for the further terms, {tail.estimate:.7f} +/- "
        f"{tail.uncertainty:.7f}, and for the rest of the response, {rest.estimate:.7f} +/- "
        f"{rest.uncertainty:.7f}."
    )
    return (
        f"{drawn} With 0, 1, 2... couplings they add {_terms(series)}. The lower ranks' response, "
        f"of about {series.response.gain:.7f}, is counted.{added * series.adds_remainder} The "
        f"error bar combines a noise of {series.noise:.7f} with {series.left_out:.7f} for what is "
        "left out."
    )


def shortfall(series: Series, target: float) -> str:
    """Of a run that has nothing more to draw; empty if it has met the target."""
    if not series.shrinks:
        return f"The series of route hybrid does not shrink: its terms are {_terms(series)}."
    if series.meets(target):
        return ""
    return (
        f"The target of {target:.2g} is out of reach of route hybrid, whose series leaves out "
        f"about {series.left_out:.2g}."
    )


def unfinished(series: Series) -> str:
    if series.is_started:
        return "max_time ran out before the error bar was known to meet the target."
    return "max_time ran out before every term had samples, so there is no error bar."


def _terms(series: Series) -> str:
    return ", ".join(f"{tally.mean:.7f} +/- {tally.error:.7f}" for tally in series.terms)
