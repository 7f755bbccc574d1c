"""Optional dependencies, and how to get them when they are missing."""

from importlib.util import find_spec


def require(extra: str, *modules: str) -> None:
    """Raise an ImportError with the install command unless all `modules` are installed."""
    missing = [name for name in modules if find_spec(name) is None]
    if missing:
        raise ImportError(
            f"this needs the '{extra}' extra ({', '.join(missing)} not found). "
            f'In a clone of the project, run: pip install ".[{extra}]". '
            f'From a URL: pip install "reverse-bsde[{extra}] @ git+<URL of the repository>"'
        )
