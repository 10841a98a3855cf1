"""Gradients at displaced points, which show whether the loss is smooth and how it is scaled."""
