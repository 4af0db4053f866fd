"""Quote a file's own text in a one-line message."""

from collections.abc import Sequence

_MAX_CHARACTERS = 60
_MAX_NAMES = 40


def quoted(text: str) -> str:
    """Return `text` shortened, with line breaks and control codes escaped."""
    return repr(text[:_MAX_CHARACTERS]) + "..." * (len(text) > _MAX_CHARACTERS)


def listed(names: Sequence[str]) -> str:
    """Return `names` quoted and joined with commas."""
    shown = ", ".join(map(quoted, names[:_MAX_NAMES]))
    hidden = len(names) - _MAX_NAMES
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def reason(error: Exception) -> str:
    """Return a library's message, which may quote the file, as one safe line."""
    text = getattr(error, "strerror", None) or str(error)
    return repr(text.strip()[:200])[1:-1]
