"""The Hamiltonian's product and the density matrices, through states with two electrons fewer."""
