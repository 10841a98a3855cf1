"""`denoise`: the prox of a penalty in one call, with a weight that suits the noise."""
