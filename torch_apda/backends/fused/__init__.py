"""What the back ends with kernels share."""
