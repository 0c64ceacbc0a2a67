"""The adapter between Psi4 and `diagccmc_core`, which knows nothing of Psi4."""
