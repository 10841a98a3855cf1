"""`adam=True`: PyTorch's own Adam, and the penalties' prox in its metric."""
