"""What moves the atoms: gradients and extended-Lagrangian dynamics."""
