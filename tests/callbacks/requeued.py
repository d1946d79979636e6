"""Jobs under a stand-in for SLURM, whose `scontrol requeue` kills the job that calls it. Each job is a process."""

import json
import logging
import multiprocessing
import os
import signal
from pathlib import Path

import torch
from lightning.pytorch.callbacks import EarlyStopping

from torch_p2e.callbacks import CrossConformal, is_fold

from . import project
from .overfitting import weights


class Requeued(project.Net):
    point = None

    def reach(self, point):
        if point == Requeued.point:
            signal.raise_signal(signal.SIGUSR1)

    def on_train_epoch_start(self):
        fits = len(project.FITS)
        if is_fold(self.trainer) and not Path("model.pt").exists():
            self.reach("dry run")
        elif self.current_epoch == 1:
            self.reach("main" if fits == 1 else f"fold {fits - 1}")

    def on_train_end(self):
        torch.save(self.state_dict(), "model.pt")
        self.reach("after a fold has saved" if len(project.FITS) == 3 else "no point")

    def forward(self, x):
        self.reach("scoring" if self.trainer.testing and len(project.FITS) == 3 else "no point")
        return super().forward(x)


def job(point, seed, with_callback):
    Requeued.point = point
    torch.manual_seed(seed)
    model, callbacks = Requeued(), [CrossConformal(3, batched=False)] * with_callback
    stopping = EarlyStopping("val_loss", patience=2, min_delta=99, strict=False)
    project.trainer(*callbacks, stopping, max_epochs=9).fit(model, project.loader(60), project.loader(9, 1))
    saved = {name: value.tolist() for name, value in torch.load("model.pt").items()}
    sets = project.bounds(callbacks[0].predictor) if callbacks else None
    Path("outcome.json").write_text(json.dumps({"weights": weights(model), "saved": saved, "sets": sets}))


def until_done(point, with_callback=True):
    (folder := ROOT / f"{point} {with_callback}").mkdir()
    os.chdir(folder)
    for jobs in (1, 2):
        # A later job need not be seeded like the first, once that has begun to train.
        arguments = (point, 0, with_callback) if jobs == 1 else (None, int(point != "dry run"), with_callback)
        (process := multiprocessing.get_context("fork").Process(target=job, args=arguments)).start()
        process.join()
        if process.exitcode != -signal.SIGKILL:
            break
    left = [path.name for path in folder.glob("conformal*")]
    return json.loads(Path("outcome.json").read_text()) | {"jobs": jobs, "left": left}


if __name__ == "__main__":
    ROOT = Path.cwd()
    (scontrol := ROOT / "scontrol").write_text("#!/bin/sh\nkill -9 $PPID\n")
    scontrol.chmod(0o755)
    ids = dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"], "0")
    os.environ.update(
        ids, SLURM_NTASKS="1", SLURM_JOB_ID="1", SLURM_JOB_NAME="job", PATH=f"{ROOT}:{os.environ['PATH']}"
    )
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    project.Net().configure_optimizers()  # its slow imports, once for all jobs
    points = ["never", "dry run", "main", "fold 1", "after a fold has saved", "scoring", "fold 3"]
    found = {point: until_done(point) for point in points}
    found["main"]["without"] = until_done("main", with_callback=False)["weights"]
    print(json.dumps(found))
