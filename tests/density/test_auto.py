import pytest
from dftb.systems import molecule

from pyscf_ext import density
from pyscf_ext.geometry import Geometry


@pytest.mark.parametrize(
    ("name", "nao", "charge", "exchange", "expected"),
    [
        ("water_droplet64", 320, 0, False, "dense"),
        ("water_droplet64", 600, 0, False, "local"),
        ("water_droplet64", 600, 1, False, "dense"),
        ("water_droplet64", 1500, 1, False, "sp2"),
        ("water_droplet64", 900, 0, True, "local"),
        ("ala10", 1000, 0, False, "dense"),
        ("ala10", 4000, 0, False, "local"),
        ("ala10", 1670, 0, True, "dense"),
        ("ala10", 4000, 0, True, "sp2"),
        ("coronene", 1700, 0, False, "dense"),
        ("coronene", 5000, 0, False, "local"),
        ("coronene", 9000, 1, False, "sp2"),
    ],
)
def test_the_choice_follows_size_bonding_spin_and_method(name, nao, charge, exchange, expected):
    geometry = Geometry.of(molecule(name, charge=charge, spin=charge))
    assert density.fastest_solver(density.Workload(geometry, nao, 1 + charge, exchange)) == expected
