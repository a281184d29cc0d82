"""Blocks that are found from the elements of a matrix, where there are no coordinates."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import BLOCK_SIZE, join_pairs

_formats = load_kernel("pyscf_ext.sparse._formats")

LINKS = 6  # the couplings of a row that are looked at when rows are grouped


def consecutive_blocks(a: np.ndarray | scipy.sparse.csr_array) -> np.ndarray:
    """Sizes of row blocks, cut where a square matrix couples its rows least; else even ones."""
    n = a.shape[0]
    band = np.zeros((BLOCK_SIZE, n))
    for d in range(1, min(BLOCK_SIZE, n) if a.shape[1] == n else 0):
        band[d, : n - d] = abs(a.diagonal(d)) + abs(a.diagonal(-d))
    # The price of a block, half a row's weight, keeps weak couplings from making tiny ones.
    return _formats.best_cuts(band, 0.5 * band.sum() / max(n, 1) or 1.0)


def coupled_blocks(a: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows of a symmetric CSR matrix, and block sizes in that order.

    The most strongly coupled rows are joined first, wherever they are; then the blocks are
    ordered by the reverse Cuthill-McKee method, and neighbours that are too small are joined.
    """
    n = a.shape[0]
    columns, strengths = _formats.strongest(a.indptr, a.indices, a.data, LINKS, num_threads())
    pairs = np.argsort(-strengths, axis=None, kind="stable")[: np.count_nonzero(strengths)]
    i, j = pairs // columns.shape[1], columns.ravel()[pairs]
    labels = join_pairs(i, j, np.ones(n), BLOCK_SIZE)
    sizes = np.bincount(labels)
    graph = scipy.sparse.csr_array((np.ones(len(i)), (labels[i], labels[j])), (len(sizes),) * 2)
    chain = reverse_cuthill_mckee(graph).astype(np.int64)
    places = np.arange(len(chain), dtype=np.int64)
    joined = join_pairs(places[:-1], places[1:], sizes[chain], BLOCK_SIZE)
    labels = joined[np.argsort(chain)[labels]]
    return np.argsort(labels, kind="stable"), np.bincount(labels).astype(np.int32)
