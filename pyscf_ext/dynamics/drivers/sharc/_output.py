"""Write QM.out. SHARC finds each block by the number after its "!"."""

from dataclasses import dataclass

import numpy as np

from pyscf_ext.dynamics.drivers.sharc._request import Request


@dataclass(frozen=True)
class Results:
    """For the n states of one spin component, in atomic units; what was not computed is zero."""

    charge: int
    energies: np.ndarray  # (n,)
    overlap: np.ndarray  # (n, n)
    dipoles: np.ndarray  # (n, n, 3)
    gradients: dict[int, np.ndarray]
    couplings: dict[tuple[int, int], np.ndarray]


def _rows(array: np.ndarray) -> list[str]:
    return [" ".join(f"{value + 0.0: .12E}" for value in row) for row in array]


def output(request: Request, results: Results, seconds: float) -> str:
    """The text of QM.out. The components of a multiplet are copies that do not couple."""
    multiplicity, n, natm = request.multiplicity, request.nstates, len(request.symbols)
    size, zero, asked = multiplicity * n, np.zeros((natm, 3)), request.lines

    def matrix(block: np.ndarray) -> list[str]:
        whole = np.kron(np.eye(multiplicity), block).astype(complex)
        return [f"{size} {size}", *_rows(whole.view(float))]

    def label(index: int, side: int) -> str:
        ms = index // n - (multiplicity - 1) / 2
        return f"m{side} {multiplicity} s{side} {index % n + 1} ms{side} {ms:g}"

    def per_multiplicity(value: int) -> str:
        return " ".join(["0"] * (multiplicity - 1) + [str(value)])

    lines = ["! 0 Basic information", f"states {per_multiplicity(n)}", f"nmstates {size}"]
    lines += [f"natom {natm}", "npc 0", f"charges {per_multiplicity(results.charge)}"]
    lines += ["", f"! 1 Hamiltonian Matrix ({size}x{size}, complex)"]
    lines += matrix(np.diag(results.energies))
    if "dm" in asked:
        lines += ["", f"! 2 Dipole Moment Matrices (3x{size}x{size}, complex)"]
        for axis in range(3):
            lines += matrix(results.dipoles[:, :, axis])
    if "grad" in asked:
        lines += ["", f"! 3 Gradient Vectors ({size}x{natm}x3, real)"]
        for i in range(size):
            lines += [f"{natm} 3 ! {label(i, 1)}", *_rows(results.gradients.get(i % n, zero))]
    if "nacdr" in asked:
        lines += ["", f"! 5 Non-adiabatic couplings (ddr) ({size}x{size}x{natm}x3, real)"]
        for i, j in np.ndindex(size, size):
            vector = results.couplings.get((i % n, j % n), zero) if i // n == j // n else zero
            lines += [f"{natm} 3 ! {label(i, 1)}   {label(j, 2)}", *_rows(vector)]
    if "overlap" in asked:
        lines += ["", f"! 6 Overlap matrix ({size}x{size}, complex)", *matrix(results.overlap)]
    if "phases" in asked:  # they are already continuous
        lines += ["", f"! 7 Wave function phases ({size}x1, complex)", str(size)]
        lines += _rows(np.tile([1.0, 0.0], (size, 1)))
    return "\n".join([*lines, "", "! 8 Runtime", f"{seconds:.6E}", ""])
