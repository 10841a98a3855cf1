"""Linear operators, their adjoints and their norms."""
