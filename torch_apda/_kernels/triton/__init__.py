"""The back end for GPUs. `backend.py` can be imported without Triton."""
