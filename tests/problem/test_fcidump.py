"""The reader, on valid files in every dialect and on mangled ones."""

import gzip
import re
import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diagccmc_core import InputError, make_hamiltonian, read_fcidump, solve
from diagccmc_core.readers.fcidump import text
from models import (
    blocks_text,
    chain,
    chain_integrals,
    eightfold,
    entries,
    fcidump_text,
    hubbard,
    rotated,
)

H, G = chain_integrals()
TEXT = fcidump_text(H, G, 4)
LINES = TEXT.splitlines()


def core_first(*parts, header="NORB=4,NELEC=4,\n MS2=0,\n MEMORY=6000000"):
    lines = [line for part in parts for line in part]
    return "\n".join([f" &FCI {header}", " &END", "0.5 0 0 0 0", *lines, ""])


ONE_BODY, TWO_BODY = entries(H, keep=eightfold), entries(G, keep=eightfold)
NWCHEM = core_first(ONE_BODY, TWO_BODY)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "FCIDUMP"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_fcidump(path, **options)

    return read


def assert_same(found, expected):
    assert found.n_occupied == expected.n_occupied
    assert found.constant == pytest.approx(expected.constant, abs=1e-12)
    np.testing.assert_allclose(found.one_body, expected.one_body, atol=1e-12)
    for ours, theirs in zip(found.two_body.blocks, expected.two_body.blocks, strict=True):
        np.testing.assert_allclose(ours.toarray(), theirs.toarray(), atol=1e-12)


HABITS = {
    "lower case": str.lower,
    "D exponents": lambda s: re.sub(r"(?i)(\d)e([-+])", r"\1D\2", s),
    "slash": lambda s: re.sub("(?i)&END", "/", s),
    "no commas": lambda s: s.replace(",", " "),
    "spaced": lambda s: s.replace("=", " = "),
    "blank lines": lambda s: "\n" + s.replace("\n", "\n \n") + "\n",
    "tabs": lambda s: s.replace("  ", "\t"),
    "no last newline": str.rstrip,
    "repeat count": lambda s: s.replace("1,1,1,1", "4*1"),
    "labels from 0": lambda s: s.replace("1,1,1,1", "0,0,0,0"),
    "wrong labels": lambda s: s.replace("1,1,1,1", "1,12,3,9"),
    "more keys": lambda s: s.replace("ISYM", "PNTGRP=C1, UHF=.FALSE., ST=0, SYMLZ=0,0,0,0, ISYM"),
}


@given(
    order=st.permutations(range(4)),
    keep=st.sampled_from([eightfold, lambda *_: True, lambda p, q, r=0, s=0: p <= q and r <= s]),
    habits=st.lists(st.sampled_from(sorted(HABITS)), unique=True),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["ascii", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]),
    zipped=st.booleans(),
)
def test_valid_files(read, order, keep, habits, newline, encoding, zipped):
    content = fcidump_text(*rotated(H, G, np.eye(4)[order]), 4, keep=keep)
    for habit in habits:
        content = HABITS[habit](content)
    content = content.replace("\n", newline).encode(encoding)
    assert_same(read(gzip.compress(content) if zipped else content), chain())


@given(cut=st.integers(0, len(TEXT) - 2), zipped=st.booleans())
def test_a_file_that_is_cut_off_is_refused(read, cut, zipped):
    whole = gzip.compress(TEXT.encode()) if zipped else TEXT.encode()
    with pytest.raises(InputError, match=r"line \d+|empty|gzip"):
        read(whole[: cut % (len(whole) - 1)])


@pytest.mark.parametrize(
    "parts",
    [(ONE_BODY, TWO_BODY), (TWO_BODY, ONE_BODY), (ONE_BODY[::-1], TWO_BODY[::-1])],
    ids=["NWChem", "one-body last", "descending"],
)
def test_with_the_core_energy_first_a_file_is_read_whole_and_refused_at_every_cut(read, parts):
    whole = core_first(*parts)
    assert_same(read(whole), chain())
    for end in re.finditer(r"\s+", whole.rstrip()):
        with pytest.raises(InputError, match=r"cut off|missing|empty"):
            read(whole[: end.start()])


def test_a_cut_within_the_last_index_is_named(read):
    h, g = chain_integrals(12)
    parts = entries(h, keep=eightfold), entries(g, keep=eightfold)
    with pytest.raises(InputError, match=r"cut off: it has no \(12,12\|12,12\)"):
        read(core_first(*parts, header="NORB=12,NELEC=12")[:-2])


def test_a_lost_repulsion_between_two_orbitals_shows_a_cut(read):
    kept = entries(G, keep=lambda *at: eightfold(*at) and at != (3, 3, 2, 2))
    with pytest.raises(InputError, match=r"cut off: it has no \(4,4\|3,3\)"):
        read(core_first(ONE_BODY, kept))


def test_a_lattice_in_its_sites_may_have_the_core_energy_first(read):
    h, g = hubbard(4, 4.0)
    whole, expected = core_first(entries(h), entries(g)), fcidump_text(h, g, 4)
    assert_same(read(whole, occupied=[1, 3]), read(expected, occupied=[1, 3]))
    with pytest.raises(InputError, match="cut off"):
        read(core_first(entries(h), entries(g)[:-1]), occupied=[1, 3])


@pytest.mark.parametrize("last", [(0, 0), (0, 1), (1, 1)])
def test_with_the_core_energy_first_each_pair_of_spins_must_be_whole(read, last):
    def lines(array, spins):
        return entries(array, lambda k, p: 2 * p + 1 + spins[k // 2])

    pairs = sorted([(0, 0), (0, 1), (1, 1)], key=last.__eq__)
    parts = lines(H, (0, 0)), lines(H, (1, 1)), *(lines(G, spins) for spins in pairs)
    whole = core_first(*parts, header="NORB=8,NELEC=4,UHF=.TRUE.")
    assert_same(read(whole), chain())
    with pytest.raises(InputError, match="cut off"):
        read(whole.rsplit("\n", 2)[0])


@settings(max_examples=300)
@given(
    at=st.integers(0, len(TEXT)),
    drop=st.integers(0, 3),
    junk=st.text("0 1-9.,*=/&E(\n\0xé", max_size=3),
)
def test_a_mangled_file_is_read_or_refused(read, at, drop, junk):
    try:
        hamiltonian = read(TEXT[:at] + junk + TEXT[at + drop :])
    except InputError as error:
        assert re.search(r"line \d+|ambiguous", str(error))
    else:
        assert np.isfinite(hamiltonian.reference_energy)


def with_line(number, line):
    return "\n".join([*LINES[: number - 1], line, *LINES[number - 1 :]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("energy = 1", "line 1: this is no FCIDUMP"),
        (TEXT.replace("NORB=4,", ""), "NORB"),
        (TEXT.replace("NORB=4", "NORB=5"), "line 2: ORBSYM has 4 labels"),
        (TEXT.replace("NORB=4", "NORB=5").replace("1,1,1,1", "5*1"), "orbital 5 has had no"),
        (TEXT.replace("NORB=4", "NORB=4,NORB=3"), "twice"),
        (TEXT.replace("NELEC=4", "NELEC=5"), "line 1: NELEC=5 and MS2=0"),
        (TEXT.replace("NELEC=4", "NELEC=10"), "do not fit"),
        (TEXT.replace("ISYM=1", "SYMLZ=0,-1,1"), "line 3: SYMLZ has 3 labels"),
        (TEXT.replace("ISYM=1", "TREL=.TRUE."), "complex"),
        (TEXT.replace("ISYM=1", "UHF=.TRUE."), "flips a spin"),
        (TEXT.replace("ISYM=1", "ST=1"), "line 3: .*transcorrelated"),
        (TEXT.replace("ISYM=1", "IUHF=1"), "one set of integrals"),
        (NWCHEM.replace("MS2", "IUHF=1,MS2"), "NWChem .* only the alpha orbitals"),
        ("\n".join(LINES[:20]).replace("ISYM=1", "IUHF=1"), "cut off: IUHF has five blocks"),
        (with_line(9, "(0.1,0.2) 1 1 1 1"), "line 9: .*complex"),
        (with_line(9, "0.1 0.2 1 1 1 1"), "line 9: .*complex"),
        (with_line(9, "nan 1 1 1 1"), "line 9: .*NaN"),
        (with_line(9, "0.1 1 1 5 1"), "line 9: .*outside"),
        (with_line(9, "0.1 1 1 1.5 1"), "line 9: .*index"),
        (with_line(9, "0.1 1 0 1 1"), "line 9: .*no kind"),
        (with_line(9, "0.1 1 1 1 1"), "line 9: .*differs from .* line 5"),
        (with_line(9, "0.7 0 0 0 0"), "second core energy"),
        (TEXT + TEXT, f"line {len(LINES) + 1}"),
        (NWCHEM.rsplit("\n", 2)[0], r"may be cut off: it has no \(4,4\|4,4\)"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_the_cause_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_line_numbers_hold_across_chunks(read, monkeypatch):
    monkeypatch.setattr(text, "CHARACTERS_PER_CHUNK", 100)
    assert_same(read(TEXT), chain())
    with pytest.raises(InputError, match="line 41: expected"):
        read(with_line(40, "\n0.1 1 1"))


def test_a_file_may_have_up_to_512_orbitals(read):
    def levels(n):
        lines = (f"{p} {p} {p} 0 0\n" for p in range(1, n + 1))
        return f"&FCI NORB={n},NELEC=2 /\n0.1 1 1 1 1\n{''.join(lines)}0.0 0 0 0 0\n"

    assert read(levels(512)).n_orbitals == 512
    with pytest.raises(InputError, match="from 1 to 512 orbitals"):
        read(levels(513))


@pytest.mark.parametrize(
    "header", ["NORB=100000000,NELEC=2", "NORB=4,NELEC=2,ORBSYM=" + "9999*1," * 5000]
)
def test_a_huge_header_is_refused_before_anything_is_allocated(read, header):
    tracemalloc.start()
    with pytest.raises(InputError, match=r"limit|more than"):
        read(f"&FCI {header} /\n0.0 0 0 0 0\n")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize("layout", ["UHF=.TRUE.", "IUHF=1"])
def test_both_unrestricted_layouts(read, layout):
    turn = np.linalg.qr(np.eye(4) + 0.05 * np.random.default_rng(1).normal(size=(4, 4)))[0]
    core, same = rotated(H, G, turn)
    mixed = np.einsum("pqrs,rc,sd->pqcd", G, turn, turn)
    blocks = [(G, (0, 0)), (same, (1, 1)), (mixed, (0, 1)), (H, (0, 0)), (core, (1, 1))]
    lines = [f"&FCI NORB={4 if layout == 'IUHF=1' else 8} NELEC=3 MS2=1 {layout} /"]
    for array, spins in blocks:
        if layout == "IUHF=1":
            lines += [*entries(array), "0.0 0 0 0 0"]
        else:
            lines += entries(array, lambda k, p, spins=spins: 2 * p + 1 + spins[k // 2])
    expected = make_hamiltonian((H, core), (G, mixed, same), (2, 1), 0.25)
    assert_same(read("\n".join([*lines, "0.25 0 0 0 0"])), expected)


def test_the_choice_of_orbitals_is_printed_and_can_be_overridden(read, capsys):
    backwards = fcidump_text(*rotated(H, G, np.eye(4)[::-1]), 4)
    read(backwards)
    assert "occupied orbitals 3,4, for which these are Hartree-Fock" in capsys.readouterr().err
    assert read(backwards, occupied=[4, 2]).labels[0][:2] == ("4", "2")
    assert not read(backwards, occupied=[4, 3], occupied_beta=[4, 2]).restricted
    with pytest.raises(InputError, match="2 different orbitals"):
        read(backwards, occupied=[4, 4])


def test_an_ambiguous_occupation_is_refused(read):
    sites = np.einsum("kp,kq,kr,ks->pqrs", *[np.eye(4)] * 4)
    ring = fcidump_text(-np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0), sites, 4)
    with pytest.raises(InputError, match=r"ambiguous.*--occupied"):
        read(ring)


def test_frozen_orbitals(read):
    active = read(TEXT, frozen_core=1, frozen_virtuals=1)
    assert (active.n_orbitals, active.n_occupied) == (2, (1, 1))
    assert active.reference_energy == pytest.approx(chain().reference_energy, abs=1e-12)
    assert solve(chain(), "ccsd").correlation_energy < solve(active, "ccsd").correlation_energy < 0
    with pytest.raises(InputError, match="frozen_core cannot be 3"):
        read(TEXT, frozen_core=3)


@pytest.mark.parametrize("n_lines_lost", [1, 2])
def test_the_core_energy_of_a_file_in_blocks_can_be_given(read, n_lines_lost):
    whole = blocks_text(H, G, [np.eye(4)] * 2, (2, 2), 0.5)
    cut = "\n".join(whole.splitlines()[:-n_lines_lost])
    assert_same(read(cut, core_energy=0.5), read(whole))


def test_a_given_core_energy_must_agree_with_the_file(read):
    assert_same(read(TEXT, core_energy=0.5), chain())
    with pytest.raises(InputError, match=r"has the core energy 0\.5"):
        read(TEXT, core_energy=0)
    for wrong in np.nan, "0":
        with pytest.raises(InputError, match="core_energy cannot be"):
            read(TEXT, core_energy=wrong)


@pytest.mark.parametrize("basis", ["sites", "waves", "shifted waves"])
@pytest.mark.parametrize("neighbours", [0, 1, 2])
@pytest.mark.parametrize("n", [2, 4, 6, 8])
def test_lattices_are_taken_for_neither_cut_short_nor_complex(read, n, neighbours, basis):
    """Some have h(p,p) = 0, and some have degenerate orbitals with one density."""
    angles = 2 * np.pi * np.outer(range(n), range(n)) / n
    waves = (np.cos(angles) + np.sin(angles)) / np.sqrt(n)
    h, g = hubbard(n, 4, neighbours)
    h, g = rotated(
        h - 2 * np.eye(n) * (basis == "shifted waves"), g, np.eye(n) if basis == "sites" else waves
    )
    assert read(fcidump_text(h, g, 2), occupied=[1]).n_orbitals == n


@pytest.mark.parametrize("n", [4, 5])
def test_plane_waves_are_refused(read, n):
    p, q, r, s = np.indices((n,) * 4)
    h, g = np.diag(-2 * np.cos(2 * np.pi * np.arange(n) / n)), ((p - q + r - s) % n == 0) / n
    with pytest.raises(InputError, match="Lz or momentum"):
        read(fcidump_text(h, g, 2, keep=lambda *_: True))


@pytest.mark.parametrize("seed", range(8))
def test_the_lowest_determinant_is_found_among_many_local_minima(read, seed):
    random, n = np.random.default_rng(seed), 10
    repulsion = random.uniform(0, 2, (n, n))
    g = np.einsum("pr,pq,rs->pqrs", repulsion + repulsion.T, np.eye(n), np.eye(n))
    h = np.diag(random.normal(size=n)) - np.eye(n, k=1) - np.eye(n, k=-1)
    pairs = 2 * np.einsum("ppqq->pq", g) - np.einsum("pqqp->pq", g) + 2 * np.diag(np.diag(h))
    lowest = min(pairs[np.ix_(each, each)].sum() for each in combinations(range(n), n // 2))
    assert read(fcidump_text(h, g, n, 0.0)).reference_energy == pytest.approx(lowest, abs=1e-10)
