"""Regularizers and constraints: a value and a prox."""
