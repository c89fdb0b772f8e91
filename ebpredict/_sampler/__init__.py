"""MCMC over configurations. It knows the posterior weights, and nothing of what they are for."""
