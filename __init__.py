"""Diagrammatic coupled cluster Monte Carlo. Importing it adds its methods and options to Psi4."""

# pytest also imports this file, under the name of the checkout's folder.
if __name__ == "diagccmc":
    from diagccmc.pymodule import run_diagccmc, run_diagccmc_properties
    from diagccmc_psi4.hooks.driver import register
    from diagccmc_psi4.jobs.forecasting import forecast
    from diagccmc_psi4.publishing.variables import recording

    __all__ = ["forecast", "recording"]
    register(run_diagccmc, run_diagccmc_properties)
