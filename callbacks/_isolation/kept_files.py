"""Copies of the files that a fold is about to change, to be put back when it ends or after it was killed.

Putting one back loses no bytes. Unless the fold is known to have written the other version, that is set aside.
"""

import filecmp
import json
import os
import re
import shutil
import stat
import time
import uuid
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote

LOCK_NAME = re.compile(r"([._-]|^)(lock|lck|pid)(file)?$", re.IGNORECASE)
#: A text file that was modified this many seconds after the fold last opened it has another writer.
LONGEST_WRITE = 0.01
PUT_BACK = (
    "A fold has changed {}. It is restored. In case another program wrote to it, the replaced version is kept in {}."
)
LEFT = (
    "A fold has changed {}. It is left as it is, since other programs write to it too. Its earlier version is kept "
    "in {}."
)


class KeptFiles:
    """The ranks of a run share the `root`. It has the copies under their absolute paths, and the fold's marks."""

    def __init__(self, root: str) -> None:
        self._root = Path(root)
        self._folder = Path(root, ".copies")
        for copy in self._root.glob(f".kept/{32 * '?'}/content"):  # format 3 had a note with each file's path
            os.renames(copy, self.copy_of(json.loads(copy.with_name("note.json").read_text())["path"]))
        self._inodes: dict[str, int | None] = {}
        self._descriptors: dict[str, set[str]] = {}
        self._changed_at: dict[str, float] = {}
        self._read_first: set[str] = set()
        self._shared: set[str] = set()

    def copy_of(self, path: str) -> Path:
        anchor, *parts = Path(path).parts
        return self._folder.joinpath(quote(anchor, safe=""), *parts)

    def keep(self, path: str, *, is_new: bool = False) -> None:
        """Copy what is at `path` before its first change: a file, a link, or a folder with all that it holds."""
        if path not in self._inodes and not LOCK_NAME.search(Path(path).name):
            self._inodes[path] = None
            # It may be new, or unreadable. The caller's own error, if it gets one, is the clearer.
            with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                if not is_new and not self.was_written_by_fold(path):  # another rank may have written it
                    self._copy(path, self.copy_of(path))
        self._changed_at[path] = time.time()

    def _copy(self, path: str, copy: Path) -> None:
        status = os.lstat(path)
        self._inodes[path] = status.st_ino
        self._descriptors[path] = _descriptors_that_write(status)
        if stat.S_ISDIR(status.st_mode):
            copy.mkdir(parents=True, exist_ok=True)
            for inner in Path(path).iterdir():
                self.keep(str(inner))
        elif stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFLNK) and not path.startswith(("/proc/", "/sys/")):
            draft = _copied_into(copy.parent, path, ".draft")
            if not os.path.lexists(copy):  # another rank was first, and may have changed the file since
                draft.replace(copy)

    def see_read(self, path: str) -> None:
        """A text file that the fold reads and then rewrites, such as a table of results, may have other writers."""
        if path not in self._inodes:
            self._read_first.add(path)
        elif path in self._read_first:
            with suppress(OSError), open(path, "rb") as file:
                if os.path.getmtime(path) > self._changed_at[path] + LONGEST_WRITE and b"\0" not in file.read(1024):
                    self._shared.add(path)

    def see_written(self, path: str) -> None:
        """The fold has just finished writing the file."""
        with suppress(OSError):
            self._mark_of(path).touch()

    def was_written_by_fold(self, path: str) -> bool:
        return os.path.lexists(path) and self._mark_of(path).exists()

    def _mark_of(self, path: str) -> Path:
        """It names one version of a file, also after that is renamed."""
        status = os.lstat(path)
        return self._root / f".wrote-{status.st_ino}-{status.st_mtime_ns}-{status.st_size}"

    def new_paths(self) -> list[str]:
        """Those where there was nothing."""
        return [path for path, inode in self._inodes.items() if inode is None]

    def put_back(self, aside: str) -> list[str]:
        """It gives a sentence for each file of which a version is set `aside`. After an error it tries the others."""
        sentences = []
        errors = []
        for copy in sorted(self._folder.rglob("*")):
            anchor, *parts = copy.relative_to(self._folder).parts
            path = os.path.join(unquote(anchor), *parts)
            try:
                if copy.is_dir() and not copy.is_symlink():
                    os.makedirs(path, exist_ok=True)
                elif not copy.name.endswith("-.draft") and (sentence := self._put_back(path, copy, Path(aside))):
                    sentences.append(sentence.format(path, aside))
            except OSError as error:
                errors.append(f"{path} (kept as {copy}): {error}")
        if errors:
            raise OSError(f"Expected to restore the files that a fold changed, but could not: {'; '.join(errors)}")
        return sentences

    def _put_back(self, path: str, copy: Path, aside: Path) -> str | None:
        sentence = None
        if os.path.isfile(path) and not os.path.islink(path):
            status = os.stat(path)
            is_same_file = status.st_ino == self._inodes.get(path) and not copy.is_symlink()
            if copy.is_symlink() or not filecmp.cmp(copy, path, shallow=False):
                self.see_read(path)
                # Whoever has opened it since would go on writing to a deleted file, or into the earlier text.
                has_new_writer = _descriptors_that_write(status) - self._descriptors.get(path, set())
                if has_new_writer or path in self._shared:
                    _copied_into(aside, copy, copy.name)
                    return LEFT
                if not self.was_written_by_fold(path):
                    _copied_into(aside, path, copy.name)
                    sentence = PUT_BACK
                if is_same_file:
                    shutil.copyfile(copy, path)  # in place, for whoever has it open or has another name for it
            if is_same_file:
                with suppress(PermissionError):  # only its owner may set its times
                    shutil.copystat(copy, path)
                return sentence
        _copied_into(Path(path).parent, copy, ".tmp").replace(path)
        return sentence


def _copied_into(folder: Path, source: str | Path, ending: str) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    target = folder / f"{uuid.uuid4().hex[:8]}-{ending}"
    shutil.copy2(source, target, follow_symlinks=False)
    return target


def _descriptors_that_write(status: os.stat_result) -> set[str]:
    """Those of this process, for one file. Windows does not list them, but cannot replace an open file either."""
    found = set()
    for descriptor in Path("/dev/fd").glob("*"):
        with suppress(OSError):
            if os.path.samestat(descriptor.stat(), status) and descriptor.lstat().st_mode & stat.S_IWUSR:
                found.add(descriptor.name)
    return found
