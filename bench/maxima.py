"""How often a default fit falls short of the best maximum that a many-start search finds.

Usage: python bench/maxima.py [--studies 210] [--starts 40] [--kernels eq matern12]
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import magma

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from many_starts import best_of_many_starts
from shapes import study

ALLOWED = 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=210)
    parser.add_argument("--first", type=int, default=0, help="the first study's seed")
    parser.add_argument("--starts", type=int, default=40)
    parser.add_argument("--kernels", nargs="+", default=["eq", "matern12"])
    arguments = parser.parse_args()
    warnings.simplefilter("error", magma.ConvergenceWarning)
    for kernel in arguments.kernels:
        gaps = []
        for seed in range(arguments.first, arguments.first + arguments.studies):
            table = study(seed)
            model = magma.Magma(kernel, n_threads=1).fit(table)
            best = best_of_many_starts(model, table, arguments.starts)
            gaps.append(best - model.log_likelihood_)
            if gaps[-1] > ALLOWED:
                print(f"  study {seed}: {gaps[-1]:.2f} short with {model.kernel_:.3g}")
        within = int(np.sum(np.array(gaps) <= ALLOWED))
        print(
            f"{kernel}: {within} of {len(gaps)} within {ALLOWED}; the worst gap is {max(gaps):.2f}"
        )


if __name__ == "__main__":
    main()
