"""`rbds bench`: `rbds.sample` beside its peers, in seconds and in calls. Start at `command.py`."""
