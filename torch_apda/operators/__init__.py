"""Linear operators, their adjoints and their norms."""

from torch_apda.operators import adapters
