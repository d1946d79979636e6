"""Copies of the files that a fold is about to change, to be put back when it ends or after it was killed."""

import filecmp
import hashlib
import json
import os
import shutil
import stat
import uuid
from contextlib import suppress
from typing import Any


class KeptFiles:
    """All that it knows is in its `folder`, which the ranks of a run share: an entry for each path, as it first was."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    def keep(self, path: str, *, remove_if_new: bool = False, as_new: bool = False) -> None:
        """Note what is at `path`: a file, a link, a folder with all that it holds, or nothing, as with `as_new`."""
        entry = os.path.join(self.folder, hashlib.sha256(os.fsencode(path)).hexdigest()[:32])
        if os.path.exists(entry):
            return
        draft = os.path.join(self.folder, f"{uuid.uuid4().hex}.draft")
        os.makedirs(draft)
        try:
            note = {"path": path, **_describe(path), "remove_if_new": remove_if_new}
            if as_new:
                note["kind"] = "nothing"
            if note["kind"] == "file":
                shutil.copy2(path, os.path.join(draft, "content"))
            if note["kind"] == "folder":
                for name in os.listdir(path):
                    self.keep(os.path.join(path, name))
            with open(os.path.join(draft, "note.json"), "w") as file:
                json.dump(note, file)
            with suppress(OSError):  # another rank was first, and may have changed the file since
                os.rename(draft, entry)
        except (FileNotFoundError, PermissionError):
            pass  # it has just gone, or cannot be read; the caller's own error, if it gets one, is the clearer
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def holds(self, path: str) -> bool:
        return any(note["path"] == path and note["kind"] == "file" for note in self._notes())

    def new_paths(self) -> list[str]:
        """Those where there was nothing, and now is something."""
        notes = [note for note in self._notes() if note["kind"] == "nothing" and not note["remove_if_new"]]
        return [note["path"] for note in notes if os.path.lexists(note["path"])]

    def put_back(self) -> list[str]:
        """It gives the paths that it has changed. If one cannot be, it tries all others and then raises."""
        changed, errors = [], []
        for note in self._notes():
            try:
                if _put_back(note):
                    changed.append(note["path"])
            except OSError as error:
                errors.append(f"{note['path']} (kept in {note['entry']}): {error}")
        if errors:
            raise OSError(f"Expected to put back the files that a fold changed, but could not: {'; '.join(errors)}")
        return changed

    def _notes(self) -> list[dict[str, Any]]:
        """Folders come before what they hold."""
        notes = []
        with suppress(FileNotFoundError):
            for name in os.listdir(self.folder):
                if not name.endswith(".draft"):
                    entry = os.path.join(self.folder, name)
                    with open(os.path.join(entry, "note.json")) as file:
                        notes.append(json.load(file) | {"entry": entry})
        return sorted(notes, key=lambda note: note["path"])


def _describe(path: str) -> dict[str, Any]:
    try:
        status = os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return {"kind": "nothing"}
    if stat.S_ISLNK(status.st_mode):
        return {"kind": "link", "target": os.readlink(path)}
    if stat.S_ISDIR(status.st_mode):
        return {"kind": "folder"}
    if stat.S_ISREG(status.st_mode) and not path.startswith(("/proc/", "/sys/")):
        return {"kind": "file", "inode": status.st_ino}
    return {"kind": "device"}


def _put_back(note: dict[str, Any]) -> bool:
    path, now = note["path"], _describe(note["path"])
    if note["kind"] == "nothing" and note["remove_if_new"] and now["kind"] == "file":
        os.remove(path)
        return True
    if note["kind"] == "folder" and now["kind"] != "folder":
        os.makedirs(path, exist_ok=True)
        return True
    if note["kind"] == "link" and now.get("target") != note["target"]:
        os.symlink(note["target"], draft := _beside(path))
        os.replace(draft, path)
        return True
    if note["kind"] == "file":
        return _put_file_back(note, now)
    return False


def _put_file_back(note: dict[str, Any], now: dict[str, Any]) -> bool:
    path, content = note["path"], os.path.join(note["entry"], "content")
    if now.get("inode") != note["inode"]:
        shutil.copy2(content, draft := _beside(path))
        os.replace(draft, path)
        return True
    differs = not filecmp.cmp(content, path, shallow=False)
    if differs:
        shutil.copyfile(content, path)  # in place, for whoever has it open or has another name for it
    with suppress(PermissionError):  # only its owner may set its times
        shutil.copystat(content, path)
    return differs


def _beside(path: str) -> str:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    return os.path.join(os.path.dirname(path), f".{uuid.uuid4().hex}.tmp")
