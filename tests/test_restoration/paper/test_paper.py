import csv
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from PIL import Image

from restoration.paper import laplace


def test_gauss_laguerre_equals_numpys():
    nodes, log_weights = laplace.gauss_laguerre(60)
    np.testing.assert_allclose([nodes, np.exp(log_weights)], np.polynomial.laguerre.laggauss(60), rtol=1e-8)


def test_the_matrix_transforms_the_known_solution():
    matrix, target = laplace.laplace_system(500, 0)
    np.testing.assert_allclose(matrix.numpy() @ np.exp(-laplace.gauss_laguerre(500)[0] / 2), target, rtol=1e-8)


@pytest.mark.parametrize("objective", ["L22L1R", "L1L22R"])
def test_the_bracket_holds_cvxpys_optimum(objective):
    matrix, target = laplace.laplace_system(80, 0.05)
    x = cp.Variable(80)
    residual = matrix.numpy() @ x - target.numpy()
    f = (
        cp.sum_squares(residual) / 2 + cp.norm1(x)
        if objective == "L22L1R"
        else cp.norm1(residual) + cp.sum_squares(x) / 2
    )
    best = cp.Problem(cp.Minimize(f), [x >= 0.05, x <= 0.95]).solve(cp.CLARABEL)
    low, high = laplace.bracket_optimum(matrix, target, objective, 1e-4)
    assert low - 1e-6 <= best <= high + 1e-6 and high - low <= 1e-4 * high


@pytest.mark.slow
def test_reproduce_quick(osga):
    status, output, _ = osga("reproduce", "--quick", "-o", "out")
    assert status == 0 and "ridges (synthetic)" in output
    assert all(Image.open(f"out/figure{number}.png").width > 500 for number in range(1, 7))
    for number, count in enumerate((16, 16, 12, 12), 1):
        rows = list(csv.DictReader(Path(f"out/table{number}.csv").read_text().splitlines()))
        assert len(rows) == count
        assert all(float(row["f"]) >= float(row["optimum"]) - float(row["proven gap"]) - 1e-9 for row in rows)
