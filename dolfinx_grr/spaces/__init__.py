"""Linear spaces of displacements on a box."""
