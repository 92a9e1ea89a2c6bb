import os
import re
import stat
from pathlib import Path

UNDO_RECORD = re.compile(r"(\.mojette-[0-9a-f]{16}\.)?undo\.\d+\.[1-9]\d*")


def snapshot(root):
    """Everything about a tree that a restore must bring back. Undo records are left out."""
    found = {}
    for folder, folders, files in os.walk(root):
        files = [name for name in files if not UNDO_RECORD.fullmatch(name)]
        for path in [Path(folder), *(Path(folder, name) for name in folders + files)]:
            status = path.lstat()
            content = (
                os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
            )
            mode = stat.filemode(status.st_mode)
            found[path.relative_to(root).as_posix()] = content, mode, status.st_mtime_ns
    return found


def contents(root):
    return {name: about[0] for name, about in snapshot(root).items() if about[0] is not False}


def all_bytes(root):
    """Of every file, undo records too."""
    return {str(path): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}
