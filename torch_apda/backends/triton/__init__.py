"""The back end for GPUs. `backend.py` and `trust.py` can be imported without Triton."""
