"""One whole fit of a Gaussian or probit posterior, from checked data to draws and diagnostics."""
