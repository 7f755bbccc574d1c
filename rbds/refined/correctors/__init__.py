"""What may correct the mixture's draws without training a diffusion. Start at `choice.py`."""
