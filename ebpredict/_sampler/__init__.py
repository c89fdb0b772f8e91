"""MCMC over configurations, for any likelihood that fills in a `LogPosterior`."""
