"""The optimizers: one algorithm a file, over one base that holds the torch.optim contract."""
