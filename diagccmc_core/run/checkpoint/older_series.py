"""The energy and the error bar that formats 2 and 3 gave a series of the hybrid route.

Their files hold only the terms, so these frozen formulas are a part of those formats.
"""

from __future__ import annotations

import math
from typing import Any

from ...statistics.tally import Tally

Terms = list[Tally]
Part = tuple[float, float]  # an estimate, and its uncertainty
_SLOWEST = 0.7


def upgrade(series: dict[str, Any], rank: int) -> None:
    """In place. It gets the bars that it stated: its own, and that of the level below."""
    pieces, correction = series["pieces"], series.get("correction", [])
    terms, above = ([Tally(tuple(*x["tally"])) for x in each] for each in (pieces, correction))
    series["stated"], response = [], series["response"]
    if response:
        old = {"next_gain": None, "missing": 0.0, "bias": 0.0} | response
        if terms and not series.get("adds_remainder"):
            noise = math.sqrt(sum(x.variance for x in terms))
            series["stated"] = [(noise, (0.0, _bound_of_format_2(terms, old)), (0.0, 0.0))]
        elif terms:
            below = _bar(terms, old, "scale" in series)
            series["stated"] = [_with_correction(below, terms, old, series, above), below]
        # Its T lacks about the gain of one more round.
        whole = sum(x.mean for x in terms)
        response |= {"rank": rank, "energy": old["lagrangian"] + whole - old["gain"]}
        if response.pop("next_gain", None) is None:  # Λ has not responded at all
            response["missing"] = old["gain"]
    for piece in *pieces, *correction:
        piece.update({"parts": [0.0] * 4, "plain": list(Tally()), "is_open": True} | piece)
    for piece in correction[1:]:
        piece["is_open"] = False  # it took walkers


def _bar(terms: Terms, response: dict[str, Any], is_nested: bool) -> tuple[float, Part, Part]:
    tail, weights = _tail(terms), [1.0] * (len(terms) - 1) + [1 + max(_factor(terms), 0)]
    first, gain, missing = terms[0].mean, response["gain"], response["missing"]
    m = [x.mean / first for x in terms] if first else []
    rest, further = (0.0, 0.0), sum(m[1:]) + tail[0] / (first or 1)
    if m and response["next_gain"] is None:
        estimate = gain * (further + gain / first) * (1 + further)
        noise = response["noise"] * abs(gain / first) ** 0.5
        rest = estimate, math.hypot(estimate, 0.15 * gain, 0.005 * first, noise)
    elif m:
        variance = max(m[2] - m[1] ** 2, 0) if m[2:] else 0
        estimate = gain * (0.6 * variance + 0.4 * further**2) + 0.15 * response["next_gain"]
        noise = response["noise"] * math.hypot(gain / first / 2, abs(missing / first) ** 0.5)
        shares = 0.02 * gain, 0.15 * missing, 0.001 * first
        rest = estimate, math.hypot(estimate, noise, response["bias"], *shares)
    if is_nested and len(m) in (3, 4) and abs(m[1]) < 0.2 and 0 < m[2] < 0.06:
        wide = m[2] + terms[2].error / abs(first)
        if len(m) == 3:
            share, doubt = 1.5 * m[1] * m[2] + 0.95 * m[2] ** 1.5, 0.6 * wide**1.5
        else:
            share, doubt = 2.8 * m[2] ** 2 + 5.5 * m[2] * m[3], 1.2 * wide**2
        slope = 1.5 * m[1] + 1.4 * m[2] ** 0.5 if len(m) == 3 else 5.6 * m[2]
        tail, weights = (share * first, doubt * abs(first)), [1, 1, 1 + slope, 1 + slope]
    return math.hypot(*(w * x.error for w, x in zip(weights, terms, strict=False))), tail, rest


def _with_correction(
    below: tuple[float, Part, Part],
    terms: Terms,
    response: dict[str, Any],
    series: dict[str, Any],
    above: Terms,
) -> tuple[float, Part, Part]:
    (noise, tail, rest), leading = below, terms[0].mean
    if len(above) < 2 or not leading:
        return math.hypot(noise, *(x.error for x in above)), tail, rest
    (first, second), scale = above, series["scale"]
    square = series["correction"][0].get("squares", 0.0) / first.n_samples
    moments = [x.mean / leading for x in terms] + [_tail(terms)[0] / leading]
    norm = sum((k + 1 - 2 * scale) * moment for k, moment in enumerate(moments)) + scale**2
    quadratic = square * min(max(norm / scale**2, 0), 1)
    ratio = _limited(1.25 * moments[1])
    size, slowness = abs(first.mean + second.mean) + abs(square), 1 / (1 - max(ratio, 0))
    doubts = (
        0.45 * quadratic * slowness,
        0.15 * second.mean * slowness,
        0.4 * second.mean * min(abs(second.mean / (first.mean or math.inf)), 1),
        size * min(abs(0.13 * response["gain"] / leading) * slowness**2, 1),
        size * min(abs(0.2 * response["noise"] / leading), 1),
    )
    estimate = rest[0] + quadratic + second.mean * ratio / (1 - ratio)
    noise = math.hypot(noise, first.error, second.error / (1 - ratio))
    return noise, tail, (estimate, math.hypot(rest[1], *doubts))


def _bound_of_format_2(terms: Terms, response: dict[str, Any]) -> float:
    size, ratio, _ = _decay(terms)
    ratio, first, gain = _limited(ratio), abs(terms[0].mean), abs(response["gain"])
    tail, others = size * max(ratio / (1 - ratio), 1), abs(sum(x.mean for x in terms[1:]))
    rest = first and math.hypot(
        gain * (others + gain) / first, response["noise"] * (gain / first) ** 0.5
    )
    return math.hypot(tail, rest) if response["gain"] * terms[0].mean < 0 else tail + rest


def _tail(terms: Terms) -> Part:
    factor, last, (size, _, is_predicted) = _factor(terms), terms[-1], _decay(terms)
    doubt = min(0.3 * (1 + factor), 0.7) * abs(factor) * (abs(last.mean) + last.error)
    even = 2 * size**2 / terms[-2].mean if len(terms) > 3 and is_predicted and size else 0
    return factor * last.mean + even, max(doubt, 0.4 * size)


def _factor(terms: Terms) -> float:
    """The further terms over the last one."""
    if len(terms) < 2:
        return 0.0
    (before, last), expected, scatter = terms[-2:], 0.3, 0.2
    if len(terms) > 2 and terms[0].mean * before.mean > 0:
        mean = (before.mean / terms[0].mean) ** (1 / (len(terms) - 2))
        expected, scatter = (_risen(mean), 0.1) if mean > 0.3 else (expected, scatter)
    doubt = (last.variance + expected**2 * before.variance) / scatter**2
    ratio = _risen(
        _limited((last.mean * before.mean + expected * doubt) / (before.mean**2 + doubt or 1))
    )
    return ratio / (1 - ratio)


def _decay(terms: Terms) -> tuple[float, float, bool]:
    """The size of the last term, the slower of the last two ratios, and whether that sets it."""
    sizes, ratios = [abs(x.mean) for x in terms], [0.0]
    if len(sizes) < 2:
        return sum(sizes), 0.0, False
    for k, term in enumerate(terms[1:], start=1):
        surely, steps = max(sizes[k] - 2 * term.error, 0), (n for n in (1, 2) if n <= k)
        ratios.append(
            min(((surely / sizes[k - n]) ** (1 / n) for n in steps if sizes[k - n]), default=0)
        )
    predicted = ratios[-2] * sizes[-2]
    return max(sizes[-1], predicted), max(ratios[-2:]), predicted > sizes[-1]


def _risen(ratio: float) -> float:
    return min(ratio + 0.6 * max(ratio, 0) ** 2, _SLOWEST)


def _limited(ratio: float) -> float:
    return min(max(ratio, -_SLOWEST), _SLOWEST)
