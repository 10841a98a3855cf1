"""The loops that run an optimizer to the end, and the rules by which they stop."""
