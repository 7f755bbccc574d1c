"""`rbds.fit`: start at `method.py`, which calls the stages in turn."""
