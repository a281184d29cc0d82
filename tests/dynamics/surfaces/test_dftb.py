import numpy as np
import pytest
from dftb.response.excited import ground, solve
from dftb.systems import molecule, run
from numpy.testing import assert_allclose
from pyscf.data import nist

from pyscf_ext import dynamics


def kicked(td, **options):
    velocities = 5e-4 * np.random.default_rng(0).standard_normal((td.mol.natm, 3))
    return dynamics.SurfaceHopping(td, velocities=velocities, progress=False, **options)


@pytest.mark.parametrize(("kind", "params"), [("TDDFT", "mio-1-1"), ("TDA", "3ob-3-1")])
def test_a_run_keeps_its_energy_and_resumes(kind, params, tmp_path):
    td = solve(ground("formaldehyde", params), kind, nstates=4)
    before = td.e.copy(), td.mol.atom_coords(), td.Gradients().kernel()
    whole = kicked(td, state=1, dt=5.0, file=False).kernel(12)
    assert np.ptp(whole.energies[:, 1]) > 30 * np.ptp(whole.e_tot)
    assert_allclose(whole.energies[0, 1:], td.e_tot, atol=1e-8, rtol=0)
    for steps in (5, 12):
        resumed = kicked(td, state=1, dt=5.0, file=tmp_path / "run.h5").kernel(steps)
    for name in ("coords", "energies", "overlap"):
        assert_allclose(getattr(resumed, name), getattr(whole, name), atol=1e-6, rtol=0)
    for old, new in zip(before, (td.e, td.mol.atom_coords(), td.Gradients().kernel()), strict=True):
        assert_allclose(new, old, atol=1e-14, rtol=0)


def test_predicted_charges_save_cycles():
    td = run(molecule("uracil"), conv_tol=1e-7).TDDFT()
    surfaces, plain = dynamics.surfaces_of(td), td._scf.as_scanner()
    direction = 0.004 * np.random.default_rng(0).standard_normal((12, 3))
    for step in range(6):
        coords = td.mol.atom_coords() + step * direction
        energy = plain(td.mol.set_geom_(coords, unit="Bohr", inplace=False))
        assert surfaces.solve(coords)[0] == pytest.approx(energy, abs=1e-10)
    assert surfaces._scanner._scf.cycles < plain.cycles


def test_an_unstable_reference_keeps_its_ground_state():
    td = run(molecule("H 0 0 0; H 0 0 0.74")).TDDFT().set(nstates=1, singlet=False)
    surfaces, apart = dynamics.surfaces_of(td), np.array([[0, 0, 0], [0, 0, 5.3]])
    with pytest.raises(dynamics.UnstableReference) as caught:
        surfaces.solve(apart)
    mf = run(td.mol.set_geom_(apart, unit="Bohr", inplace=False))
    assert caught.value.e_ground == pytest.approx(mf.e_tot)
    assert_allclose(surfaces.gradient(0), mf.Gradients().kernel(), atol=1e-9)
    surfaces.recall(apart, surfaces.memory())
    assert_allclose(surfaces.solve(td.mol.atom_coords())[1:], td.run().e_tot)


@pytest.mark.slow
def test_two_hundred_femtoseconds_of_54_atoms():
    mf = run(molecule("distyrylstilbene"), conv_tol=1e-6)
    coords, velocities = dynamics.wigner(mf.mol, mf.Hessian().kernel(), lowest_wavenumber=100)[0]
    dt = 0.25 / dynamics.FEMTOSECONDS
    hopping = dynamics.SurfaceHopping(mf.TDDFT().set(nstates=6), state=3, dt=dt, file=False)
    trajectory = hopping.set(coords=coords, velocities=velocities).kernel(800)
    assert len(trajectory) == 801 and trajectory.hops
    assert abs(trajectory.e_tot - trajectory.e_tot[0]).max() * nist.HARTREE2EV < 0.05
