"""Published gradients in cc-pVDZ, in hartree/bohr, and molecules with no symmetry."""

from reference_cases import CASES

# From MolSSI/QCEngine@a97b4695, qcengine/programs/tests/standard_suite_ref.py.
# By method and frozen core: on H, along z.
_HF = {
    ("ccsd", False): 0.0019892177,
    ("ccsd(t)", False): 0.0030843728,
    ("ccsd(t)_l", False): 0.0030718744,
    ("ccsdt", False): 0.0031748886,
    ("ccsdt(q)", False): 0.0035393048,
    ("ccsdtq", False): 0.0035073209,
    ("ccsd", True): 0.0023352043,
    ("ccsd(t)", True): 0.0034285833,
    ("ccsd(t)_l", True): 0.0034162532,
    ("ccsdt", True): 0.0035190249,
}
# By method, reference and frozen core: z on B, z on the near H, and y and z on a far one.
_BH3_CATION = {
    ("ccsd", "uhf", False): (0.0052096068, -0.0050714035, 0.0148801983, -0.0000691016),
    ("ccsd(t)", "uhf", False): (0.0046985711, -0.0046432780, 0.0149600247, -0.0000276466),
    ("ccsd", "rohf", False): (0.0055681418, -0.0054309742, 0.0148841430, -0.0000685838),
    ("ccsd(t)", "rohf", False): (0.0048117557, -0.0047586480, 0.0149633713, -0.0000265538),
    ("ccsd", "uhf", True): (0.0049642351, -0.0048142033, 0.0148770602, -0.0000750159),
    ("ccsd(t)", "uhf", True): (0.0044626884, -0.0043949329, 0.0149563529, -0.0000338777),
    ("ccsd", "rohf", True): (0.0053242680, -0.0051754698, 0.0148812520, -0.0000743991),
    ("ccsd(t)", "rohf", True): (0.0045761212, -0.0045107361, 0.0149600453, -0.0000326925),
}
_FIXED = "\nno_reorient\nno_com"
# The molecule, method, reference, frozen core and gradient.
PUBLISHED = {
    f"hf-{method}-{frozen}": (
        CASES["hf-dz-ae"].molecule,
        method,
        "rhf",
        frozen,
        [[0, 0, z], [0, 0, -z]],
    )
    for (method, frozen), z in _HF.items()
} | {
    f"bh3p-{method}-{reference}-{frozen}": (
        CASES["bh3p-uhf"].molecule + _FIXED,
        method,
        reference,
        frozen,
        [[0, 0, boron], [0, 0, near], [0, y, z], [0, -y, z]],
    )
    for (method, reference, frozen), (boron, near, y, z) in _BH3_CATION.items()
}

_PYRAMID = (
    "{}\n{} 0 0 0.1\nH 0.95 0.1 -0.3\nH -0.55 0.9 -0.2\nH -0.4 -0.85 -0.35\nsymmetry c1" + _FIXED
)
ASYMMETRIC = {"rhf": _PYRAMID.format("0 1", "N"), "uhf": _PYRAMID.format("0 2", "C")}
ASYMMETRIC["rohf"] = ASYMMETRIC["uhf"]
