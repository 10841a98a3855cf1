"""The problem as a whole: set up from the param groups, and cut into blocks."""
