"""Putting files back after a fold loses nothing that another thread or job has written."""

import json
import logging
import logging.handlers
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

from torch_p2e.callbacks import CrossConformal, is_fold
from torch_p2e.callbacks._isolation.kept_files import KeptFiles

from .overfitting import weights
from .project import FITS, Net, is_dry_run, loader, trainer


@pytest.fixture(autouse=True)
def notices(caplog, tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    caplog.set_level(logging.INFO, "torch_p2e")
    return lambda: [record.getMessage() for record in caplog.records if record.name == "torch_p2e"]


def fit_with(**hooks):
    model = Net()
    trainer(CrossConformal(2, batched=False, dirpath="out"), LambdaCallback(**hooks)).fit(model, loader(40))
    return model


def is_last_fold():
    return len(FITS) == 3


def as_another_job(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def set_aside(notice):
    """The contents of the files in the folder that a notice names."""
    folder = notice.rpartition(" kept in ")[2].removesuffix(".")
    return [file.read_bytes() for file in Path(folder).iterdir()]


@pytest.mark.parametrize("save", ["torch.save", "checkpoint", "torch.save and rename"])
def test_versions_that_the_folds_have_saved_by_torch_are_dropped_in_silence(save, notices):
    def save_model(trainer, module):
        if save == "checkpoint":
            trainer.save_checkpoint("model.pt")
        elif save == "torch.save":
            torch.save({"state_dict": module.state_dict()}, "model.pt")
        else:
            torch.save({"state_dict": module.state_dict()}, "partial.pt")
            os.replace("partial.pt", "model.pt")

    model = fit_with(on_train_epoch_end=save_model)
    assert {name: value.tolist() for name, value in torch.load("model.pt")["state_dict"].items()} == weights(model)
    assert (notices(), list(Path().rglob("*.replaced"))) == ([], [])


@pytest.mark.parametrize("writer", ["job", "earlier thread", "new thread"])
def test_what_someone_else_writes_over_a_folds_file_is_kept_and_the_main_fits_weights_return(writer, notices):
    go = threading.Event()

    def write():
        go.wait()
        Path("model.pt").write_text("theirs")

    def save_model(trainer, module):
        torch.save(module.state_dict(), "model.pt")
        if not is_last_fold():
            return
        go.set()
        if writer == "job":
            as_another_job("open('model.pt', 'w').write('theirs')")
        else:
            if writer == "new thread":
                thread.start()
            thread.join()

    thread = threading.Thread(target=write, daemon=True)
    if writer == "earlier thread":
        thread.start()
    model = fit_with(on_train_end=save_model)
    assert {name: value.tolist() for name, value in torch.load("model.pt").items()} == weights(model)
    (notice,) = notices()
    assert "model.pt" in notice
    assert set_aside(notice) == [b"theirs"]


def test_a_file_that_only_a_new_thread_of_the_program_writes_is_left_alone(notices):
    def serve_a_request(trainer, module):
        if is_last_fold():
            thread = threading.Thread(target=lambda: np.savez("labels.npz", version=2))
            thread.start()
            thread.join()

    np.savez("labels.npz", version=1)
    fit_with(on_train_end=serve_a_request)
    assert (np.load("labels.npz")["version"], notices()) == (2, [])


@pytest.mark.parametrize("epoch", [0, 1])
def test_a_table_that_another_job_adds_to_keeps_its_entry(epoch, notices):
    table = Path("results.json")

    def add_result(trainer, module):
        table.write_text(json.dumps(json.loads(table.read_text()) | {"this job": len(FITS)}))
        if is_last_fold() and trainer.current_epoch == epoch:
            time.sleep(0.05)
            as_another_job(
                "t = open('results.json').read(); open('results.json', 'w').write(t[:-1] + ', \"other\": 1}')"
            )

    table.write_text("{}")
    fit_with(on_train_epoch_end=add_result)
    assert "other" in json.loads(table.read_text())
    (notice,) = [notice for notice in notices() if "left as it is" in notice]
    assert b'{"this job": 1}' in set_aside(notice)


def test_a_table_that_each_fit_starts_anew_and_appends_to_ends_as_the_main_fits():
    table = Path("history.csv")

    def append(trainer, module):
        time.sleep(0.02)
        with table.open("a") as file:
            print(is_fold(trainer), file=file)

    hooks = {"on_train_start": lambda *_: table.write_text(""), "on_train_end": lambda *_: table.read_text()}
    fit_with(on_train_epoch_end=append, **hooks)
    assert table.read_text().split() == ["False", "False"]


#: name -> its path, and how a hook tries to take it
LOCKS = {
    "exclusive file": ("building", lambda path: os.close(os.open(path, os.O_CREAT | os.O_EXCL))),
    "link": ("building", lambda path: os.symlink("owner", path)),
    "folder": ("building", os.mkdir),
    "truncated file": ("cache.lock", lambda path: open(path, "w").close()),
    "file with a process id": ("job.pid", lambda path: Path(path).write_text("1")),
}


@pytest.mark.parametrize("lock", LOCKS)
def test_a_lock_that_another_job_releases_stays_released(lock, notices):
    path, take = LOCKS[lock]

    def wait_for_the_lock(trainer, module):
        if is_dry_run(trainer):
            with suppress(FileExistsError):
                take(path)
            as_another_job(f"import os; os.{'rmdir' if lock == 'folder' else 'remove'}({path!r})")
        assert not os.path.lexists(path)

    take(path)
    fit_with(on_train_start=wait_for_the_lock)
    assert (os.path.lexists(path), notices()) == (False, [])


def test_a_folder_that_a_hook_fails_to_remove_is_not_rolled_back():
    def prune(trainer, module):
        with suppress(OSError):
            os.rmdir("shared")
        if is_last_fold():
            as_another_job("open('shared/theirs.txt', 'w').write('new')")

    Path("shared").mkdir()
    Path("shared/theirs.txt").write_text("old")
    fit_with(on_train_end=prune)
    assert Path("shared/theirs.txt").read_text() == "new"


@pytest.mark.parametrize("delay", [False, True])
def test_a_log_that_rotates_keeps_every_line(delay, notices):
    log = logging.Logger("app")
    handler = logging.handlers.RotatingFileHandler("app.log", maxBytes=12, backupCount=30, delay=delay)
    log.addHandler(handler)
    numbers = iter(range(100, 200))
    fit_with(on_train_batch_end=lambda *_: log.warning(next(numbers)))
    log.warning(last := next(numbers))
    handler.close()
    lines = [int(line) for file in Path().glob("app.log*") for line in file.read_text().split()]
    assert (sorted(lines), notices()) == (list(range(100, last + 1)), [])


@pytest.mark.parametrize("how", ["renamed", "truncated"])
def test_a_log_that_a_hook_opens_anew_goes_on_and_its_earlier_lines_are_kept(how, notices):
    logs = [open("app.log", "w")]  # noqa: SIM115

    def start_a_new_log(trainer, module):
        if is_last_fold():
            logs.pop().close()
            if how == "renamed":
                os.rename("app.log", "old.log")
            logs.append(open("app.log", "w"))  # noqa: SIM115
        print(f"fit {len(FITS)}", file=logs[0], flush=True)

    fit_with(on_train_end=start_a_new_log)
    with logs[0] as log:
        print("afterwards", file=log)
    assert Path("app.log").read_text() == "fit 3\nafterwards\n"
    (notice,) = notices()
    assert set_aside(notice) == [b"fit 0\nfit 1\nfit 2\n"]


def test_the_copies_of_a_fold_that_was_killed_under_format_3_are_put_back():
    entry = Path("run.scratch/.kept", 32 * "a")
    entry.mkdir(parents=True)
    (entry / "content").write_text("main")
    note = {"path": os.path.abspath("model.pt"), "kind": "file", "inode": 1, "remove_if_new": False}
    (entry / "note.json").write_text(json.dumps(note))
    Path("model.pt").write_text("fold")
    (notice,) = KeptFiles("run.scratch").put_back("aside")
    assert (Path("model.pt").read_text(), set_aside(notice)) == ("main", [b"fold"])
