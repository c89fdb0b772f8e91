"""One whole fit, stage by stage: Gaussian or probit, with real rows and diagnostics."""
