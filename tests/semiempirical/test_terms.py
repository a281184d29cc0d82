"""One finite-difference check of every term, and of the energies that the terms add up to."""

import numpy as np
import pytest
from dftb.systems import SKEWED, WATER, molecule, slope

from pyscf_ext import dftb
from pyscf_ext.semiempirical.terms import SlaterKirkwood, Term

CHARGES = (np.array([[4.0, 1.0, -2.0], [-3.0, 3.5, 1.0]]), np.array([0.6, -0.6]))
FIELD = (0.002, -0.001, 0.003)
THIRD = {"params": "3ob-3-1"}
SHELLS = {"shell_resolved": True}
WATER_VALUES = [0.56, 0.39, 0.4], [3.8, 3.5, 3.4], [3.15, 0.8, 0.8]

# The method, the atoms, the keywords of the Mole or Cell, and the options.
CASES = {
    "DFTB": (dftb.DFTB, "methanethiol", {}, {"field": FIELD, "point_charges": CHARGES}),
    "dielectric and D3": (
        dftb.DFTB,
        "methanethiol",
        {},
        THIRD | {"dielectric": 20, "disp": "d3bj"},
    ),
    "D4": (dftb.DFTB, "acetate", {"charge": -1}, {"disp": "d4"}),
    "Lennard-Jones cell": (dftb.DFTB, WATER, {"a": SKEWED}, {"disp": "lj", "ewald_tol": 1e-14}),
    "DFTB3 radical": (dftb.DFTB, "methyl", {"spin": 1}, THIRD),
    "DFTB3 shells": (dftb.DFTB, "methanethiol", {"spin": 1, "charge": 1}, THIRD | SHELLS),
    "DFTB3 cell": (dftb.DFTB, WATER, {"a": SKEWED}, THIRD | SHELLS | {"ewald_tol": 1e-14}),
    "halogen and H5": (
        dftb.DFTB,
        "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59; Cl 0.3 0 -2.4; H 1.4 0.2 -1.7",
        {"a": 1.5 * SKEWED},
        THIRD | {"halogen_correction": True, "h5_correction": True, "ewald_tol": 1e-14},
    ),
    "slab with k-points": (
        dftb.DFTB,
        WATER,
        {"a": np.diag([3.0, 3.2, 12]), "dimension": 2},
        {"kpts": (3, 2, 1), "field": (0, 0, 0.003), "point_charges": CHARGES},
    ),
    "D3H5 cell": (
        dftb.DFTB,
        WATER,
        {"a": 1.3 * SKEWED},
        THIRD | {"h5_correction": True, "disp": "d3zero", "ewald_tol": 1e-14},
    ),
    "on-site third order in Gaussian charges, Slater-Kirkwood": (
        dftb.DFTB,
        WATER,
        {"a": SKEWED},
        THIRD
        | {"third_order": "onsite", "point_charges": (*CHARGES, [2.5, 0]), "ewald_tol": 1e-14}
        | {"terms": [SlaterKirkwood(*WATER_VALUES)]},
    ),
    "D4 wire": (
        dftb.DFTB,
        WATER,
        {"a": np.diag([3.0, 12, 12]), "dimension": 1, "low_dim_ft_type": "inf_vacuum"},
        {"disp": "d4", "kpts": (3, 1, 1)},
    ),
    "Methfessel-Paxton": (
        dftb.DFTB,
        "C 0 0 0; O 1.3 0.2 0",
        {"a": np.diag([2.7, 4, 4.1])},
        {
            "kpts": (2, 2, 2),
            "smearing": "mp1",
            "temperature": 20000,
            "ewald_tol": 1e-14,
        },
    ),
    "DFTB mesh": (
        dftb.DFTB,
        WATER[:2],
        {"a": SKEWED, "charge": -1},
        {"ewald_tol": None, "point_charges": CHARGES},
    ),
}


class Deformation:
    """A random displacement and a random strain at once, of size h."""

    def __init__(self, mol, seed):
        rng = np.random.default_rng(seed)
        self.mol, self.rng = mol, rng
        self.shift, strain = 0.3 * rng.normal(size=(mol.natm, 3)), 0.05 * rng.normal(size=(3, 3))
        self.strain = strain + strain.T
        if 0 < getattr(mol, "dimension", 0) < 3:
            self.strain[mol.dimension :] = self.strain[:, mol.dimension :] = 0

    def calculation(self, method, options, h):
        mol, matrix = self.mol.copy(), np.eye(3) + h * self.strain
        if hasattr(type(mol), "lattice_vectors"):
            mol.a = mol.lattice_vectors() @ matrix
        mol.atom = list(
            zip(mol.elements, (mol.atom_coords() + h * self.shift) @ matrix, strict=True)
        )
        mf = method(mol.build(unit="Bohr")).set(**options)
        if "point_charges" in options:
            mf.point_charges = CHARGES[0] @ matrix, *options["point_charges"][1:]
        return mf

    def slope(self, gradient, virial):
        return np.vdot(gradient, self.shift) + np.vdot(virial, self.strain)


@pytest.mark.parametrize("name", CASES)
def test_every_term_has_the_derivatives_of_its_energy(name):
    method, atoms, system, options = CASES[name]
    deformation = Deformation(molecule(atoms, **system), 0)
    steps = (0, 1e-3, -1e-3, 2e-3, -2e-3)
    at = {h: deformation.calculation(method, options, h)._prepare().hamiltonian for h in steps}
    variables = at[0].variables(at[0].guess()) | {None: np.zeros(0)}
    for k, term in enumerate(at[0].terms):
        if not isinstance(variables[term.variable], np.ndarray):
            continue  # a term of whole matrices is checked through the total energy
        q, dq = 0.3 * deformation.rng.normal(size=(2, *variables[term.variable].shape))
        if at[0].geometry.dimension in (1, 2) and "charges" in str(term.variable):
            q, dq = q - q.mean(), dq - dq.mean()
        label = type(term).__name__

        def linearised(h, k=k, q=q, dq=dq):
            offset, v = at[h].terms[k].linearise(q)
            return offset + np.vdot(v, q + dq)

        expected = slope(linearised, 1e-3)
        found = deformation.slope(*term.derivatives(q, q + dq))
        assert found == pytest.approx(expected, abs=2e-8), label
        if term.variable:
            along = slope(lambda h, term=term, q=q, dq=dq: term.energy(q + h * dq))
            assert np.vdot(term.potential(q), dq) == pytest.approx(along, abs=1e-10), label
            assert linearised(0) == pytest.approx(term.energy(q) + along, abs=1e-10), label
            change = slope(lambda h, term=term, q=q, dq=dq: term.potential(q + h * dq))
            assert term.response(q, dq) == pytest.approx(change, abs=1e-9), label
            assert term.kernel(q) @ dq.ravel() == pytest.approx(change.ravel(), abs=1e-9), label


@pytest.mark.parametrize("name", CASES)
def test_forces_and_stress_are_the_derivatives_of_the_free_energy(name):
    method, atoms, system, options = CASES[name]
    deformation = Deformation(molecule(atoms, **system), 1)
    periodic, options = "a" in system, options | {"conv_tol": 1e-9}
    if not periodic:
        deformation.strain[:] = 0
    mf = deformation.calculation(method, options, 0).run()
    gradients = mf.Gradients()
    gradient = gradients.kernel()
    virial = gradients.get_stress() * mf.mol.vol if periodic else np.zeros((3, 3))
    expected = slope(lambda h: deformation.calculation(method, options, h).run().e_free, 1e-3)
    assert deformation.slope(gradient, virial) == pytest.approx(expected, abs=3e-7)


@pytest.mark.parametrize("options", [THIRD, THIRD | SHELLS])
def test_response_and_kernel_of_the_hamiltonian_follow_its_potential(options):
    mf = dftb.DFTB(molecule("methyl", spin=1)).set(terms=[ChargeWell(1, 0.2)], **options)
    hamiltonian = mf._prepare().hamiltonian
    state, change = 0.3 * np.random.default_rng(2).normal(size=(2, *hamiltonian.guess().shape))
    expected = slope(lambda h: hamiltonian.potential(state + h * change)[0])
    assert hamiltonian.response(state, change) == pytest.approx(expected, abs=1e-9)
    product = np.einsum("sab,sb->sa", hamiltonian.kernel(state), change)
    assert product == pytest.approx(expected, abs=1e-9)


class ChargeWell(Term):
    """Holds the charge of one atom near a value."""

    variable = "charges"

    def __init__(self, atom, target):
        self.atom, self.target = atom, target

    def energy(self, q):
        return 2 * (q[self.atom] - self.target) ** 2

    def potential(self, q):
        return 4 * (q - self.target) * (np.arange(len(q)) == self.atom)

    def derivatives(self, q, q_out):
        return np.zeros((len(q), 3)), None


@pytest.mark.parametrize("scc", [True, False])
def test_a_users_term_takes_part_in_the_scf(scc):
    def run(target):
        mf = dftb.DFTB(molecule(WATER))
        mf.terms.append(ChargeWell(0, target))
        return mf.run(scc=scc, conv_tol=1e-9)

    mf = run(-0.2)
    assert mf.converged and -0.35 < mf.charges[0] < -0.2
    # Hellmann and Feynman's theorem holds only if the density is stationary with the term.
    assert slope(lambda h: run(h - 0.2).e_tot) == pytest.approx(-4 * (mf.charges[0] + 0.2))
    assert dftb.DFTB(molecule(WATER)).terms == []


def test_faults_of_a_users_term_are_named():
    def calculation(term, lattice=None):
        return dftb.DFTB(molecule(WATER, lattice)).set(terms=[term])

    with pytest.raises(TypeError, match="list of Term"):
        calculation(ChargeWell).run()
    with pytest.raises(FloatingPointError, match="ChargeWell is nan"):
        calculation(ChargeWell(0, np.nan)).run()
    with pytest.raises(NotImplementedError, match="no virial: ChargeWell"):
        calculation(ChargeWell(0, 0), SKEWED).Gradients().get_stress()
    with pytest.raises(ValueError, match="needs a periodic Cell"):
        calculation(ChargeWell(0, 0)).Gradients().get_stress()
    term = ChargeWell(0, 0)
    term.derivatives = lambda q, q_out: (np.zeros(3), None)
    with pytest.raises(ValueError, match=r"ChargeWell.derivatives gave the shapes \(3,\)"):
        calculation(term).Gradients().kernel()
    term.variable = "dipoles"
    with pytest.raises(ValueError, match="this method offers 'charges'"):
        calculation(term).run()
