import numpy as np
import pytest
from dftb.systems import molecule
from pyscf import gto

from pyscf_ext import density, samples
from pyscf_ext.geometry import Geometry


@pytest.mark.parametrize(
    ("name", "nao", "charge", "exchange", "expected"),
    [
        ("water_droplet64", 320, 0, False, "dense"),
        ("water_droplet64", 900, 0, False, "local"),
        ("water_droplet64", 600, 1, False, "dense"),
        ("water_droplet64", 2500, 1, False, "sp2"),
        ("water_droplet64", 900, 0, True, "local"),
        ("ala10", 500, 0, False, "dense"),
        ("ala10", 4000, 0, False, "local"),
        ("ala10", 400, 0, True, "dense"),
        ("ala10", 1670, 0, True, "local"),
        ("ala10", 4000, 1, True, "sp2"),
        ("coronene", 900, 0, False, "dense"),
        ("coronene", 5000, 0, False, "local"),
        ("coronene", 9000, 1, False, "sp2"),
    ],
)
@pytest.mark.parametrize("isa", ["avx2", "avx512"])
def test_the_choice_follows_size_bonding_spin_and_method(
    name, nao, charge, exchange, expected, isa, monkeypatch
):
    monkeypatch.setattr("pyscf_ext.density._auto.instruction_set", lambda: isa)
    geometry = Geometry.of(molecule(name, charge=charge, spin=charge))
    assert density.fastest_solver(density.Workload(geometry, nao, 1 + charge, exchange)) == expected


def test_molecules_that_are_far_apart_go_to_a_sparse_solver_sooner():
    rings = samples.geometry("coronene")
    xyz = np.array([position for _, position in rings])
    normal = np.linalg.eigh(np.cov(xyz.T))[1][:, 0]

    def choice(distance):
        atoms = [(s, np.add(x, k * distance * normal)) for k in range(3) for s, x in rings]
        geometry = Geometry.of(gto.M(atom=atoms, verbose=0))
        return [
            density.fastest_solver(density.Workload(geometry, n)) for n in range(500, 4000, 100)
        ]

    assert choice(20).index("local") < choice(3.4).index("local")
