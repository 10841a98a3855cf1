"""The problem as the optimizers see it: variables and terms, grouped into blocks."""
