"""Draw the paper's Figure 1: predictive draws for one new row, with the oracle's density."""

import argparse
from pathlib import Path

import numpy as np
from common.harness import RESULTS, results_path
from common.methods import oracle_distribution
from common.workloads import VERY_SPARSE, simulate
from matplotlib import pyplot
from scipy import stats

from ebpredict import EmpiricalBayesRegressor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that tests the script")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder for results")
    options = parser.parse_args()

    data = simulate(100, 250, VERY_SPARSE, size=4, r=0.5, n_new=1)
    model = EmpiricalBayesRegressor(random_state=0).fit(data.X, data.y)
    draws = model.sample_predictive(data.X_new, 500 if options.quick else 20_000, random_state=0)[0]
    oracle = oracle_distribution(data)
    print(f"Kolmogorov distance to the oracle: {stats.kstest(draws, oracle.cdf).statistic:.3f}")

    figure, ax = pyplot.subplots(figsize=(6, 3.2), layout="constrained")
    grid = np.linspace(draws.min(), draws.max(), 300)
    ax.hist(draws, bins=60, density=True, alpha=0.5, label="sample_predictive")
    ax.plot(grid, oracle.pdf(grid), "k", label="oracle")
    ax.set(xlabel="New response", ylabel="Density")
    ax.legend()
    figure.savefig(results_path(options, "predictive.png"), dpi=100)


if __name__ == "__main__":
    main()
