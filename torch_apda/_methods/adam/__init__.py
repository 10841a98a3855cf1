"""All the steps in Adam's metric: on minibatches, on kinks, and with `adam=True`."""
