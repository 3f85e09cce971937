"""Write a file so that a kill, a power cut or a full disk leaves all of it or none."""

import contextlib
import errno
import os
import stat
from pathlib import Path
from typing import BinaryIO

# How a kernel or a file system says that it cannot make a nameless file, or name one.
_UNSUPPORTED = (errno.EOPNOTSUPP, errno.EISDIR, errno.EPERM, errno.ENOENT)
_LONGEST_STEM = 200  # In bytes, which leaves room for the rest of a draft's name.


def write_atomically(
    path: Path, content: bytes, *, replace: bool = True, mode: int = 0o600
) -> None:
    """Leave at `path` all of `content`, or what was there before. Errors name `path`.

    A new file gets `mode`, less the umask. A replaced one keeps its permissions and, if we may
    give files away, its owner. A symbolic link stays, and the file that it points to is replaced.
    """
    target = Path(os.path.realpath(path)) if replace else path
    draft = draft_of(target)
    try:
        with contextlib.ExitStack() as stack:
            folder = os.open(target.parent, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, folder)
            stack.callback(_discard, draft)
            _discard(draft)  # A writer that was killed may have left it.
            if replace and target.exists():
                # Nobody else may open the draft before it has the old file's permissions.
                _create(folder, draft, content, 0o600, like=target)
                os.replace(draft, target)
            else:
                _create(folder, target, content, mode)
            os.fsync(folder)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def draft_of(path: Path) -> Path:
    """The name is always the same, so that the next writer finds a draft that was left."""
    stem = os.fsdecode(os.fsencode(path.name)[:_LONGEST_STEM])
    return path.parent / f".{stem}.genroutd-draft"


def _create(folder: int, path: Path, content: bytes, mode: int, like: Path | None = None) -> None:
    """Write a file that has no name, and then give it one, so that a kill leaves nothing."""
    try:
        with open(os.open(path.parent, os.O_WRONLY | os.O_TMPFILE, mode), "wb") as file:
            _fill(file, content, like)
            os.link(f"/proc/self/fd/{file.fileno()}", path.name, dst_dir_fd=folder)
        return
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    # NFS and a memory stick's FAT have no nameless files.
    draft = path if like else draft_of(path)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        _fill(file, content, like)
    if draft != path:
        if os.path.lexists(path):
            raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
        os.rename(draft, path)


def _fill(file: BinaryIO, content: bytes, like: Path | None) -> None:
    file.write(content)
    file.flush()
    if like:
        _copy_permissions(like, file.fileno())
    os.fsync(file.fileno())


def _copy_permissions(old: Path, new: int) -> None:
    """Each is copied alone, since we may be allowed one and not another."""
    status = old.stat()
    with contextlib.suppress(OSError):
        os.fchown(new, -1, status.st_gid)
    with contextlib.suppress(OSError):
        os.setxattr(new, "system.posix_acl_access", os.getxattr(old, "system.posix_acl_access"))
    with contextlib.suppress(PermissionError):
        os.fchmod(new, stat.S_IMODE(status.st_mode) & 0o777)
    with contextlib.suppress(OSError):
        os.fchown(new, status.st_uid, -1)


def _discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()
