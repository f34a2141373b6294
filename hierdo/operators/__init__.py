"""Right-hand sides: how they are described, and how they are bound to a space."""
