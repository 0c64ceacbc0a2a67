"""What the import changes in Psi4's driver."""
