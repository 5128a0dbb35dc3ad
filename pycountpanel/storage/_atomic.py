"""Write a file so that it is either whole or untouched."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file.")
    # Replacing a file asks only its folder for leave, and root is never asked.
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    return target


def _take_permissions(scratch: Path, target: Path) -> None:
    before = target.stat()
    for owner in (-1, before.st_uid):
        with suppress(OSError, AttributeError):  # only root may give a file away
            os.chown(scratch, owner, before.st_gid)
    shutil.copymode(target, scratch)


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    target = check_writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(scratch, "xb") as file:
            if target.exists():
                _take_permissions(scratch, target)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
