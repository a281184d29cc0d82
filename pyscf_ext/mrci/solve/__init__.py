"""From a Hamiltonian and a space to the lowest states."""
