"""Hamiltonians from a user's arrays and files."""
