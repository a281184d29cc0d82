"""One- and two-particle density and transition matrices."""
