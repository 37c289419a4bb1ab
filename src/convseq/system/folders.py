"""Folders as Windows and macOS leave them."""

import re
import unicodedata
from pathlib import Path

# What file browsers, office programs and file servers add. "._x" holds a Mac's attributes of x.
_LITTER = re.compile(
    r"\._.*|~\$.*|\.~lock\..*|\.ds_store|(eh)?thumbs\.db|desktop\.ini|icon\r|__macosx|@eadir"
    r"|\.(appledouble|localized|trashes|fseventsd|spotlight-v100|ipynb_checkpoints)|\$recycle\.bin",
    re.IGNORECASE,
)


def is_litter(path: Path) -> bool:
    return any(map(_LITTER.fullmatch, path.parts))


def matches(folder: Path, pattern: str) -> list[Path]:
    """The user's own paths that fit a glob pattern, sorted."""
    return sorted(path for path in folder.glob(pattern) if not is_litter(path.relative_to(folder)))


def spelling(path: Path) -> str:
    """Equal for paths that are one file where case and the form of accents do not count."""
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()
