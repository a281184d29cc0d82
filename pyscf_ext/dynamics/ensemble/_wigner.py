"""Initial conditions from the Wigner distribution of the harmonic vibrations."""

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.dynamics.surfaces import nuclear_masses


def wigner(
    mol: gto.Mole,
    hessian: ArrayLike,
    count: int = 1,
    temperature: float = 0.0,
    seed: int = 0,
    lowest_wavenumber: float = 0.0,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Draw geometries and velocities, without translation or rotation.

    A mode of frequency w has <q^2> = n / 2w and <p^2> = n w / 2, with n = coth(w / 2kT).

    Args:
        mol: The Mole at a minimum.
        hessian: (natm, natm, 3, 3), as PySCF's `Hessian().kernel()` gives it.
        count: How many samples. A larger count begins with the same ones.
        temperature: In kelvin.
        seed: Of the random numbers.
        lowest_wavenumber: Modes below this (1/cm), imaginary ones as negative, are left at rest:
            straight lines describe a soft torsion badly. At 0 an imaginary mode is an error.

    Returns:
        `count` pairs (coords, velocities), each (natm, 3), in atomic units.
    """
    from pyscf.hessian import thermo  # it loads all of DFT, which a TD-DFTB run never needs

    count, seed = _checks.integer(count, "count", 1), _checks.integer(seed, "seed")
    temperature = _checks.positive(temperature, "temperature", allow_zero=True)
    lowest = _checks.positive(lowest_wavenumber, "lowest_wavenumber", allow_zero=True)
    matrix = _checks.real_array(hessian, "hessian")
    if matrix.shape != (mol.natm, mol.natm, 3, 3):
        raise ValueError(
            f"hessian has shape {matrix.shape}; expected {(mol.natm, mol.natm, 3, 3)}."
        )
    masses = nuclear_masses(mol)
    analysis = thermo.harmonic_analysis(mol, matrix, imaginary_freq=False, mass=masses)
    w = analysis["freq_au"]
    if lowest == 0 and w.min() <= 0:
        raise ValueError(
            f"The Hessian has an imaginary frequency, {-w.min() * nist.HARTREE2WAVENUMBER:.0f}i/cm."
            " Optimise the geometry, or set lowest_wavenumber to leave such modes at rest."
        )
    used = w * nist.HARTREE2WAVENUMBER > lowest
    w, modes = w[used], analysis["norm_mode"][used].reshape(-1, 3 * mol.natm)
    kt = temperature * nist.BOLTZMANN / nist.HARTREE2J
    n = 1 / np.tanh(w / (2 * kt)) if kt else np.ones_like(w)
    # Noise is drawn per atom and projected, so the samples do not depend on the modes' signs.
    noise = np.random.default_rng(seed).standard_normal((count, 2, 3 * mol.natm))
    normal = noise @ (modes * np.sqrt(masses).repeat(3)).T
    shifts = (normal * np.sqrt([n / (2 * w), n * w / 2])) @ modes
    return [(mol.atom_coords() + q, v) for q, v in shifts.reshape(count, 2, mol.natm, 3)]
