"""From weighted particles to coordinates and components. Start at `stage.py`."""
