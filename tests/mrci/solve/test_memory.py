import io
import re
import tracemalloc

import pytest
from mrci.molecules import mean_field

from pyscf_ext import mrci
from pyscf_ext.mrci.sigma import _hamiltonian
from pyscf_ext.mrci.solve import _memory


def traced(method):
    """The most MB that the solve holds, and its MemoryError or None."""
    tracemalloc.start()
    try:
        method.kernel()
    except MemoryError as error:
        return tracemalloc.get_traced_memory()[1] / 1e6, error
    else:
        return tracemalloc.get_traced_memory()[1] / 1e6, None
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("basis", "sizes", "options"),
    [
        ("cc-pvdz", {"ras1": 2, "ras2": 4}, {}),
        pytest.param("cc-pvdz", {"ras1": 1, "ras2": 6}, {"nroots": 3}, marks=pytest.mark.slow),
        pytest.param("cc-pvdz", {"ras1": 2, "ras2": 4}, {"spin": 2}, marks=pytest.mark.slow),
        pytest.param("cc-pvtz", {}, {}, marks=pytest.mark.slow),
        pytest.param("cc-pvdz", {"holes": 4, "particles": 4}, {}, marks=pytest.mark.slow),
        pytest.param("6-31g", {"ras1": 0, "ras2": 10}, {}, marks=pytest.mark.slow),
    ],
)
def test_the_least_memory_that_is_asked_for_suffices(basis, sizes, options, monkeypatch):
    for module in (_memory, _hamiltonian):
        monkeypatch.setattr(module, "STREAMED_BYTES", 50_000)
    ras = mrci.RASCI(mean_field(basis=basis), frozen=1, **sizes).set(**options)
    expected = ras.kernel()
    peak, error = traced(ras.set(max_memory=1))
    least = float(re.findall(r"at least (\d+) MB", str(error))[0])
    assert peak < 1
    peak, error = traced(ras.set(max_memory=least, verbose=4, stdout=io.StringIO()))
    assert error is None
    assert least / 4 < peak < least
    assert ras.e_tot == pytest.approx(expected, abs=1e-8)
    assert "scratch file" in ras.stdout.getvalue() or basis != "cc-pvtz"
