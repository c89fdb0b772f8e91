"""The tests. Python runs this file before conftest.py, and so before numpy is imported."""

import os

# The workers already fill the cores, and BLAS threads on top of them would only compete.
for library in ("OMP", "OPENBLAS", "MKL", "BLIS"):
    os.environ[f"{library}_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
