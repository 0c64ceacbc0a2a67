"""The analytic gradient."""
