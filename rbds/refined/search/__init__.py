"""From nothing to weighted particles: by peaks or by tempering. Start at `stage.py`."""
