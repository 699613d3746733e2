"""From a mesh and a target to a checked map."""
