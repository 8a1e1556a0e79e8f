import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array, diags_array, random_array

from phasecal.estimation.banded import BandedCholesky
from phasecal.estimation.semiparametric import SemiparametricFit, SemiparametricModel


def test_the_banded_solver_equals_yus_dense_formulas_on_double_differences():
    rng = np.random.default_rng(1)
    epochs, pairs = 25, 3
    variance = rng.uniform(0.5, 2, (epochs, pairs + 1))
    design = rng.normal(size=(epochs * (pairs + 1), 3))
    observed = 5 * rng.normal(size=epochs * (pairs + 1))
    second = np.diff(np.eye(epochs), 2, axis=0) / -2
    constraints = np.vstack(  # eq. 9 and 22, with a smoothing parameter for each pair
        [np.kron(second, np.diag(np.sqrt([30, 200, 5]))), np.eye(epochs * pairs) / 4]
    )

    differencing = np.kron(np.eye(epochs), np.column_stack([-np.ones(pairs), np.eye(pairs)]))
    a, y = differencing @ design, differencing @ observed
    p = np.linalg.inv(differencing @ np.diag(variance.ravel()) @ differencing.T)
    n_s = p + constraints.T @ constraints
    reduced = p @ (np.eye(len(p)) - np.linalg.solve(n_s, p))
    x = np.linalg.solve(a.T @ reduced @ a, a.T @ reduced @ y)  # 12a
    s = np.linalg.solve(n_s, p @ (y - a @ x))  # 12b
    n_inverse = np.linalg.inv(a.T @ p @ a)
    q_ss = np.linalg.inv(n_s - p @ a @ n_inverse @ a.T @ p)  # 12d
    q_xx = n_inverse + n_inverse @ a.T @ p @ q_ss @ p @ a @ n_inverse  # 12c

    # The same on single differences: each epoch has a clock and an error for all but the reference.
    one_epoch = np.eye(pairs + 1)
    one_epoch[:, 0] = 1
    is_error = np.arange(epochs * (pairs + 1)) % (pairs + 1) > 0
    fit = SemiparametricFit(
        SemiparametricModel(
            design=csr_array(design),
            local=csr_array(block_diag(*[one_epoch] * epochs)),
            observed=observed,
            weight=1 / variance.ravel(),
            penalty=csr_array(constraints @ np.eye(len(is_error))[is_error]),
            prior_normal=np.zeros((3, 3)),
            prior_mean=np.zeros(3),
        )
    )
    assert fit.parameters == pytest.approx(x, abs=1e-10)
    assert fit.local[is_error] == pytest.approx(s, abs=1e-10)
    assert fit.covariance == pytest.approx(q_xx, abs=1e-10)
    assert differencing @ fit.residual == pytest.approx(y - a @ x - s, abs=1e-10)
    assert observed @ fit.influence(3) == pytest.approx(x, abs=1e-10)


def test_a_prior_counts_as_observations_of_the_parameters():
    observed, none = np.array([1.0, 3.0, 5.0, 9.0]), csr_array((0, 2))
    fit = SemiparametricFit(
        SemiparametricModel(
            design=csr_array([[0.0], [1.0], [0.0], [1.0]]),
            local=csr_array(np.repeat(np.eye(2), 2, axis=0)),
            observed=observed,
            weight=np.ones(4),
            penalty=none,
            prior_normal=np.array([[3.0]]),
            prior_mean=np.array([7.0]),
        )
    )
    # The differences 2 and 4 have a weight of one half each.
    assert fit.parameters == pytest.approx([(1 * 3 + 3 * 7) / 4])


def banded_matrix(rng, size, width):
    root = diags_array(
        [rng.uniform(-1, 1, size - k) for k in range(width + 1)], offsets=range(width + 1)
    )
    return (root.T @ root + 0.05 * diags_array(np.ones(size))).tocsr()


@pytest.mark.parametrize(("size", "width"), [(20_000, 7), (4099, 7), (8192, 3), (5000, 0)])
def test_carrying_only_live_columns_loses_nothing(size, width):
    rng = np.random.default_rng(2)
    factor = BandedCholesky(banded_matrix(rng, size, width))
    columns = random_array((size, 12), density=0.5, random_state=rng).toarray()
    for column, start in zip(columns.T[2:], np.linspace(0, size - 900, 10, dtype=int), strict=True):
        column[:start] = column[start + 900 :] = 0
    columns[4090:, 0] = 0  # ends just short of a chunk's edge
    expected = columns.T @ factor.solve(columns)
    assert factor.inverse_form(csr_array(columns)) == pytest.approx(expected, abs=1e-8)


def test_entries_of_the_inverse_within_the_band_equal_the_dense_inverse():
    rng = np.random.default_rng(3)
    matrix = banded_matrix(rng, 60, 5)
    rows = diags_array(list(rng.normal(size=(3, 55))), offsets=[0, 2, 5], shape=(55, 60)).tocsr()
    expected = np.diag(rows @ np.linalg.inv(matrix.toarray()) @ rows.T)
    assert BandedCholesky(matrix).inverse_row_forms(rows) == pytest.approx(expected)
