"""The search for the lowest states: guesses, the iteration and its checkpoints."""
