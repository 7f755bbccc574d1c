"""The upper rungs, which bring a mixture's draws nearer to the target. Start at `trials.py`."""
