"""What is learnt of the loss: probes and secant pairs, and the metrics that are fitted to them."""
