import pytest

from pyscf_ext.fci.sigma import _sigma
from pyscf_ext.fci.solve import _guess, _host, _iterate
from pyscf_ext.fci.space import _arguments, _parity, _space


@pytest.fixture
def as_if_large(monkeypatch):
    """Small spaces take the paths of large ones: threads, blocks, folding, float32, compression."""
    monkeypatch.setattr(_space, "THREADED_SIZE", 1)
    monkeypatch.setattr(_arguments, "BLOCKING_SIZE", 0)
    monkeypatch.setattr(_parity, "WORTHWHILE_SIZE", 2)
    monkeypatch.setattr(_sigma, "STORED_SPECTATORS", 3)
    monkeypatch.setattr(_sigma, "STORED_COLUMNS", 30)
    monkeypatch.setattr(_guess, "TINY_SIZE", 0)
    monkeypatch.setattr(_host, "SINGLE_PRECISION_SIZE", 2)
    monkeypatch.setattr(_iterate, "COMPRESSION_SIZE", 2)
