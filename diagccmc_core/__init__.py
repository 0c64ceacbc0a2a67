"""Diagrammatic coupled cluster Monte Carlo, without Psi4."""
