"""The search that every sampler with gradients shares, and its tools. Start at `search.py`."""
