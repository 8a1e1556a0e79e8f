"""Symmetric positive definite matrices whose entries lie near the diagonal."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.compiled import fast_kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array"

_CHUNK_ROWS = 4096
_NEGLIGIBLE = 1e-14


class BandedCholesky:
    """The factor L of a sparse matrix N = L Lᵀ. Time and memory grow linearly with its size."""

    def __init__(self, matrix: Sparse) -> None:
        from scipy.linalg import cholesky_banded

        entries = matrix.tocoo()
        lower = entries.row >= entries.col
        column = entries.col[lower]
        offset = entries.row[lower] - column
        # LAPACK's layout: entry (i, j) is at [i - j, j].
        bands = np.zeros((offset.max() + 1, matrix.shape[0]), order="F")
        bands[offset, column] = entries.data[lower]
        self._bands = cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)

    def solve(self, right: Matrix) -> Matrix:
        from scipy.linalg import cho_solve_banded

        return np.asarray(cho_solve_banded((self._bands, True), right, check_finite=False))

    def inverse_form(self, columns: Sparse) -> Matrix:
        """Return Cᵀ N⁻¹ C for sparse columns C.

        A column of L⁻¹ C is zero before the first entry of C's and dies away after its last. Going
        down the rows with only the live columns keeps the cost linear when columns come and go.
        """
        from scipy.linalg.lapack import dtbtrs

        width, (size, count) = len(self._bands) - 1, columns.shape
        form = np.zeros((count, count))
        carried = np.zeros((width, count))  # the last rows of L⁻¹ C so far
        chunk = max(_CHUNK_ROWS, width)
        for start in range(0, size, chunk):
            rows = columns[start : start + chunk]
            live = np.abs(carried).max(axis=0, initial=0.0) > _NEGLIGIBLE * np.sqrt(np.diag(form))
            live[rows.indices] = True
            if not live.any():
                continue
            right = rows[:, live].toarray(order="F")
            if start:
                right[:width] -= (self._corner(start) @ carried[:, live])[: len(right)]
            solved, _ = dtbtrs(self._bands[:, start : start + chunk], right, uplo="L")
            form[np.ix_(live, live)] += solved.T @ solved
            carried[:] = 0.0
            if len(solved) == chunk:
                carried[:, live] = solved[chunk - width :]
        return form

    def inverse_row_forms(self, rows: Sparse) -> Vector:
        """Return rᵀ N⁻¹ r for each row r, whose entries must span no more than the band."""
        inverse = np.zeros(self._bands.shape[::-1])
        _invert_within_band(np.ascontiguousarray(self._bands.T), inverse)
        forms = np.zeros(rows.shape[0])
        lengths = np.diff(rows.indptr)
        for first, second in np.ndindex(2 * (int(lengths.max(initial=0)),)):
            long_enough = lengths > max(first, second)
            a, b = (rows.indptr[:-1][long_enough] + place for place in (first, second))
            i, j = rows.indices[a], rows.indices[b]
            entry = inverse[np.minimum(i, j), np.abs(i - j)]
            forms[long_enough] += rows.data[a] * rows.data[b] * entry
        return forms

    def _corner(self, start: int) -> Matrix:
        """Return the square of L that ties the rows from `start` on to the columns before."""
        width = len(self._bands) - 1
        row, column = np.triu_indices(width)
        corner = np.zeros((width, width))
        corner[row, column] = self._bands[width + row - column, start - width + column]
        return corner


@fast_kernel
def _invert_within_band(factor: Matrix, inverse: Matrix) -> None:
    """Takahashi's recursion. Both arrays hold entry (j + k, j) at [j, k]."""
    size, bands = factor.shape
    for j in range(size - 1, -1, -1):
        reach = min(bands, size - j)
        for k in range(1, reach):
            total = inverse[j + k, 0] * factor[j, k]
            for m in range(k + 1, reach):
                total += inverse[j + k, m - k] * factor[j, m]
                inverse[j, m] += inverse[j + k, m - k] * factor[j, k]
            inverse[j, k] += total
        diagonal = 1.0 / factor[j, 0]
        for k in range(1, reach):
            inverse[j, k] /= -factor[j, 0]
            diagonal -= inverse[j, k] * factor[j, k]
        inverse[j, 0] = diagonal / factor[j, 0]
