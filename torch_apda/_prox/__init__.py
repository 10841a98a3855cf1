"""Solving for the prox of the penalties, where it has no closed form."""
