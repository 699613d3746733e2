"""The parts of the boundary that the target does not describe, as linear conditions at their nodes."""
