"""The part of a checkpoint that holds a search for states."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from ...states.attempt import Attempt, known
from ...states.spectrum import Spectrum
from ...states.state import State
from ..saved import Piece, Saved, saved_array

_GROUPS = "below", "found"


def spectrum_part(spectrum: Spectrum) -> tuple[dict[str, Any], Iterator[Piece]]:
    """Of an irrep under way it keeps the roots that are followed, and the candidates that wait."""
    attempt, groups = spectrum.attempt, {name: getattr(spectrum, name) for name in _GROUPS}
    header = {
        "level": spectrum.level,
        "is_complete": spectrum.is_complete,
        "was_crowded": spectrum.was_crowded or bool(attempt and attempt.was_crowded),
        "excluded": list(spectrum.excluded.items()),
    }
    for name, group in groups.items():
        header[name] = [
            (
                irrep,
                [{key: x for key, x in vars(state).items() if key != "vector"} for state in own],
            )
            for irrep, own in group.items()
        ]
    if attempt and (davidson := attempt.davidson):
        count = davidson.n_followed + len(attempt.waiting)
        header["attempt"] = attempt.irrep, count, attempt.excluded

    def pieces() -> Iterator[Piece]:
        for name, group in groups.items():
            for irrep, own in group.items():
                yield from ((f"{name}/{irrep}/{k}", state.vector) for k, state in enumerate(own))
        if attempt and (davidson := attempt.davidson):
            yield from ((f"attempt/{k}", x) for k, x in enumerate(davidson.followed_vectors()))
            for k, make in enumerate(attempt.waiting, start=davidson.n_followed):
                yield f"attempt/{k}", make(davidson.space)

    return header, pieces()


def restore_spectrum(spectrum: Spectrum, saved: Saved, dtype: type) -> None:
    header, read = saved.header["spectrum"], partial(saved_array, saved, dtype=dtype)
    spectrum.level, spectrum.is_complete = header["level"], header["is_complete"]
    spectrum.excluded, spectrum.was_crowded = dict(header["excluded"]), header["was_crowded"]
    for name in _GROUPS:
        group = {
            irrep: [State(**x, vector=read(f"{name}/{irrep}/{k}")) for k, x in enumerate(own)]
            for irrep, own in header[name]
        }
        setattr(spectrum, name, group)
    if "attempt" in header:
        irrep, count, excluded = header["attempt"]
        vectors = [known(read(f"attempt/{k}")) for k in range(count)]
        spectrum.attempt = Attempt(irrep, vectors, excluded)
