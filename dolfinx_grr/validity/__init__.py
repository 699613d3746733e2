"""Whether a moved mesh is valid, and whether a map is one-to-one."""
