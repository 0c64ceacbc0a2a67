"""The two-electron integrals: one interface, and its stores."""
