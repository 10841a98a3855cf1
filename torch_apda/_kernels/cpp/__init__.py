"""The back end for the CPU. Its kernels are an optional extension, built from `csrc/`."""
