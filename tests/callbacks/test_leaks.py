"""Each way to lose the guarantee gives the right result, or is named."""

import copy
import pickle
import shutil
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

from torch_p2e import ConformalRegressor, ConformalWarning, GuaranteeWarning
from torch_p2e.callbacks import ConformalAggregation, CrossConformal, is_fold, load_predictor

from . import project
from .overfitting import Wide, assert_covers, coverage, loader, rows, trainer, weights

pytestmark = pytest.mark.filterwarnings("ignore:.*(exists and is not empty|dirpath has changed)")
BY_NAME = {}


def fit(model, *others, train=None, validation=None, **options):
    callback = CrossConformal(3, **options)
    trainer(callback, *others).fit(model, train or loader(), validation)
    return callback


class RestoresBest(L.Callback):
    def __init__(self, how, checkpointing):
        self.how, self.checkpointing = how, checkpointing

    def on_train_end(self, trainer, module):
        if self.how == "if it exists" and not Path("out/best.ckpt").exists():
            return
        paths = {"trainer": lambda: trainer.checkpoint_callback, "held": lambda: self.checkpointing}
        path = paths[self.how]().best_model_path if self.how in paths else "out/best.ckpt"
        if self.how == "module":
            module.load_state_dict(Wide.load_from_checkpoint(path).state_dict())
        else:
            module.load_state_dict(torch.load(path, mmap=self.how == "mmap")["state_dict"])


@pytest.mark.parametrize("how", ["path", "mmap", "module", "trainer", "held", "if it exists"])
def test_a_fold_that_loads_the_best_checkpoint_gets_its_own(how):
    def folds(*callbacks, epochs):
        torch.manual_seed(0)
        callback = CrossConformal(3, batched=False)
        trainer(callback, *callbacks, max_epochs=epochs).fit(Ranked(), loader(), loader(40, 1))
        return [weights(model) for model in callback.predictor.models]

    class Ranked(Wide):
        def validation_step(self, batch):
            self.log("distance", abs(self.current_epoch - 2.0))

    checkpointing = ModelCheckpoint("out", "best", monitor="distance")
    assert folds(checkpointing, RestoresBest(how, checkpointing), epochs=5) == folds(epochs=3)


FORMATS = {
    "state": (lambda net: torch.save(net.state_dict(), "net.pt"), lambda: torch.load("net.pt")),
    "half": (lambda net: torch.save(copy.deepcopy(net).half().state_dict(), "net.pt"), lambda: torch.load("net.pt")),
    "whole": (lambda net: torch.save(net, "net.pt"), lambda: torch.load("net.pt", weights_only=False).state_dict()),
    "pickle": (
        lambda net: Path("net.pt").write_bytes(pickle.dumps(net.state_dict())),
        lambda: pickle.loads(Path("net.pt").read_bytes()),
    ),
}


@pytest.mark.parametrize("when", ["at the start", "midway", "at the end", "read early", "as a teacher"])
@pytest.mark.parametrize("form", FORMATS)
def test_a_fold_that_loads_the_main_fits_weights_is_rejected(form, when):
    save, load = FORMATS[form]

    class Loads(Wide):
        def on_fit_start(self):
            self.early = [load()] if when == "read early" and Path("net.pt").exists() else None

        def on_train_epoch_start(self):
            if Path("net.pt").exists() and self.current_epoch == (when != "at the start") and when != "at the end":
                net = copy.deepcopy(self.net) if when == "as a teacher" else self.net
                net.load_state_dict(self.early[0] if self.early else load())
                net(torch.zeros(20, device=self.device))

        def on_train_end(self):
            if not is_fold(self.trainer):
                save(self.net)
            elif Path("net.pt").exists() and when == "at the end":
                self.net.load_state_dict(load())

    with pytest.raises(ValueError, match=r"(?s)net\.pt, which was saved during the main fit.*in fold 1 of 3"):
        trainer(CrossConformal(3, batched=False), max_epochs=3).fit(Loads(), loader())


class Resumes(Wide):
    def on_fit_start(self):
        if self.loads() and Path("net.pt").exists():
            self.load_state_dict(torch.load("net.pt"))

    def on_train_end(self):
        torch.save(self.state_dict(), self.file())


def test_a_fold_that_loads_another_folds_weights_is_rejected():
    hooks = {
        "loads": lambda self: is_fold(self.trainer),
        "file": lambda self: "net.pt" if self.global_step > 9 else "x",
    }
    with pytest.raises(ValueError, match=r"(?s)net\.pt, .* or by another fold.*in fold 2 of 3"):
        trainer(CrossConformal(3, trainer_factory=trainer), max_epochs=3).fit(
            type("Chained", (Resumes,), hooks)(), loader()
        )


def test_the_main_fit_never_starts_from_what_the_dry_run_saved():
    hooks = {"loads": lambda self: not is_fold(self.trainer), "file": lambda self: "net.pt"}
    run = trainer(CrossConformal(3))
    with pytest.raises(ValueError, match=r"net\.pt, which was saved during the dry run before the main fit.*is_fold"):
        run.fit(type("Eager", (Resumes,), hooks)(), loader())
    assert run.global_step == 0


def test_a_fold_may_read_the_main_fits_file_for_other_things_than_its_weights():
    class Compares(Wide):
        def on_train_epoch_end(self):
            if Path("net.pt").exists():
                self.epochs_before = torch.load("net.pt")["epoch"]
                shutil.copy("net.pt", "backup.pt")
            torch.save({"epoch": self.current_epoch, "weights": self.state_dict()}, "net.pt")

    assert_covers(fit(Compares()).predictor)


def test_a_warm_start_by_any_other_way_is_reported():
    class Remembers(Wide):
        def on_train_start(self):
            if Path("best.pickle").exists():
                self.net[0].weight.data = torch.tensor(pickle.loads(Path("best.pickle").read_bytes())).to(self.device)

        def on_train_epoch_end(self):
            if self.current_epoch == 20 and not is_fold(self.trainer):
                Path("best.pickle").write_bytes(pickle.dumps(self.net[0].weight.tolist()))

    with pytest.warns(GuaranteeWarning, match=r"first fold starts with weights 'net\.0\.weight'"):
        fit(Remembers(), batched=False)


def test_files_from_before_the_fit_and_cached_samples_may_be_loaded():
    class Cached(TensorDataset):
        def __getitem__(self, row):
            if not (file := Path(f"row-{row}.pt")).exists():
                torch.save([part.clone() for part in super().__getitem__(row)], file)
            return torch.load(file)

    class Pretrained(project.Net):
        def on_train_epoch_end(self):
            self.net[0].load_state_dict(torch.load("first.pt"))
            self.load_state_dict(self.state_dict())

        def on_train_batch_end(self, *args):
            self.load_state_dict(self.state_dict())

    torch.save(nn.Linear(3, 8).state_dict(), "first.pt")
    callback = CrossConformal(2)
    project.trainer(callback).fit(Pretrained(), DataLoader(Cached(*project.rows(20).tensors), 10))
    assert callback.predictor.conformal.calibration_sizes == [10, 10]


def test_folds_that_end_with_the_same_weights_are_reported():
    class KeepsFirst(Wide):
        def on_train_end(self):
            if self.global_step > 2:  # not in the dry run
                self.load_state_dict(BY_NAME.setdefault(str(Path.cwd()), copy.deepcopy(self.state_dict())))

    with pytest.warns(GuaranteeWarning, match="fold 1 of 3 has ended with exactly the weights of the fitted module"):
        fit(KeepsFirst())


@pytest.mark.parametrize("limits", [{"max_epochs": 1}, {"max_epochs": 0}, {"max_steps": 2, "batch": 1}])
def test_honest_folds_may_end_alike(limits):
    class Offset(project.Net):
        def __init__(self):
            super().__init__()
            self.net = nn.Linear(3, 1).requires_grad_(False)
            self.net.bias = nn.Parameter(torch.tensor([9.0]))

    callback, limits = CrossConformal(5), dict(limits)
    train = project.loader(60, batch_size=limits.pop("batch", 60))
    project.trainer(callback, **limits).fit(Offset(), train)
    assert len({model.net.bias.item() for model in callback.predictor.models}) < 5


class Holder:
    pass


class Indirect(Wide):
    def __init__(self, how):
        super().__init__()
        holder, key = Holder(), len(BY_NAME)
        holder.call, BY_NAME[key] = lambda x: self.net(x), self
        ways = {
            "dict": lambda: {"mean": lambda x: self.net(x)},
            "default": lambda: {"mean": lambda x, net=self.net: net(x)},
            "object": lambda: holder,
            "global": lambda: {"mean": lambda x: BY_NAME[key].net(x)},
            "partial": lambda: {"mean": partial(lambda x: self.net(x))},
            "prediction only": lambda: {"mean": lambda x: (self if self.training else BY_NAME[key]).net(x)},
        }
        self.heads = ways[how]()

    def forward(self, x):
        return (self.heads["mean"] if isinstance(self.heads, dict) else self.heads.call)(x)[:, 0]


@pytest.mark.parametrize("how", ["dict", "default", "object"])
def test_a_lambda_over_the_module_follows_the_copy(how):
    assert_covers(fit(Indirect(how)).predictor)


@pytest.mark.parametrize("how", ["global", "partial", "prediction only"])
@pytest.mark.parametrize("cross", [True, False])
def test_any_other_way_to_the_originals_weights_is_rejected_before_the_fit(how, cross):
    model = Indirect(how)
    before, run = weights(model), trainer(CrossConformal(3) if cross else ConformalAggregation(loader(50, 1)))
    with pytest.raises(TypeError, match=r"weights 'net\.0\..*(model_factory|ConformalEnsemble)"):
        run.fit(model, loader())
    assert (run.global_step, weights(model)) == (0, before)


def test_a_hook_that_acts_on_the_original_is_rejected_and_undone():
    def shrink(trainer, module):
        if trainer.current_epoch == epoch:
            BY_NAME["shrunk"].net[0].weight.data.mul_(0.5)

    for epoch, steps in ((0, 0), (2, 3)):  # noqa: B007 (the hook reads it)
        found = []
        for callbacks in ([], [CrossConformal(3)]):
            torch.manual_seed(0)
            model = BY_NAME["shrunk"] = Wide()
            run = trainer(*callbacks, LambdaCallback(on_train_epoch_end=shrink), max_epochs=3 if callbacks else steps)
            with pytest.raises(TypeError, match=r"net\.0\.weight") if callbacks else nullcontext():
                run.fit(model, loader())
            found.append(weights(model))
        assert found[0] == found[1]


def test_a_factory_may_reset_a_copy_and_share_frozen_layers():
    model = Wide()
    frozen = model.net[0].requires_grad_(False)

    def factory():
        twin = copy.deepcopy(model)
        twin.net[0] = frozen
        twin.net[2].reset_parameters()
        return twin

    assert_covers(fit(model, model_factory=factory).predictor)


@pytest.mark.parametrize("how", ["fused", "loaded", "factory"])
def test_a_start_that_knows_the_training_samples_fails_the_audit(how):
    class Fused(Wide):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.02, fused=True)

    model, run = Fused(), trainer()
    run.fit(model, loader(), loader(50, 1))
    run.save_checkpoint("trained.ckpt")
    load = partial(Wide.load_from_checkpoint, "trained.ckpt")
    run = trainer(CrossConformal(3, model_factory=load if how == "factory" else None))
    with pytest.warns(GuaranteeWarning):
        run.fit({"fused": model, "loaded": load(), "factory": Wide()}[how], loader(), loader(50, 1))
    assert run.callbacks[0].audit.checks["validation"].status == "failed"


def test_weights_pretrained_on_other_samples_are_accepted():
    run = trainer()
    run.fit(Wide(), loader(seed=5))
    run.save_checkpoint("pretrained.ckpt")
    assert_covers(fit(Wide.load_from_checkpoint("pretrained.ckpt"), validation=loader(50, 1)).predictor)


@pytest.mark.parametrize("first_run", ["finished", "interrupted", "without the callback"])
def test_loading_a_checkpoint_and_then_resuming_from_it(first_run):
    def stop(trainer, module):
        if first_run == "interrupted" and trainer.current_epoch == 27:
            raise InterruptedError

    first = [CrossConformal(3)] * (first_run != "without the callback")
    run = trainer(*first, ModelCheckpoint("out", save_last=True), LambdaCallback(on_train_epoch_end=stop))
    with pytest.raises(InterruptedError) if first_run == "interrupted" else nullcontext():
        run.fit(Wide(), loader())
    model, callback = Wide.load_from_checkpoint("out/last.ckpt"), CrossConformal(3)
    again = partial(trainer(callback, ModelCheckpoint("out"), max_epochs=32).fit, model, loader())
    if first:
        again(ckpt_path="out/last.ckpt")
        assert_covers(callback.predictor)
    else:
        with pytest.raises(GuaranteeWarning, match="trained already"):
            again(ckpt_path="out/last.ckpt")


class Redrawn(L.LightningDataModule):
    """Each set-up draws a new split, whose labels are the same and in the same order."""

    def __init__(self, seeded):
        super().__init__()
        self.seeded, self.rows = seeded, TensorDataset(project.rows(80).tensors[0], torch.arange(80.0) % 2)

    def setup(self, stage):
        pairs = torch.randperm(40, generator=torch.Generator().manual_seed(0) if self.seeded else None)
        self.order = torch.stack([2 * pairs, 2 * pairs + 1], dim=1).flatten().tolist()

    def train_dataloader(self):
        return DataLoader(Subset(self.rows, self.order[:50]), 25)

    def calibration_dataloader(self):
        return DataLoader(Subset(self.rows, self.order[50:]), 25)

    test_dataloader = calibration_dataloader


@pytest.mark.parametrize("then", ["test", "fit"])
@pytest.mark.parametrize("seeded", [True, False])
def test_a_split_drawn_again_is_reported_though_its_labels_are_equal(then, seeded):
    def new_trainer(epochs):
        saving = ModelCheckpoint("out", "{epoch}", save_top_k=-1)
        return project.trainer(
            ConformalAggregation(conformal=ConformalRegressor(support=(0, 1))), saving, max_epochs=epochs
        )

    new_trainer(2).fit(project.Net(), Redrawn(seeded))
    with nullcontext() if seeded else pytest.warns(GuaranteeWarning, match="seed the split"):
        getattr(new_trainer(3), then)(project.Net(), datamodule=Redrawn(seeded), ckpt_path="out/epoch=0.ckpt")


def mixup(items, share=None):
    x, y = default_collate(items)
    if share is None and torch.rand(()) < 0.5:
        return x, y
    share = torch.rand(()) if share is None else share
    return share * x + (1 - share) * x.flip(0), share * y + (1 - share) * y.flip(0)


@pytest.mark.parametrize("collate_fn", [mixup, partial(mixup, share=0.7)], ids=["sometimes", "fixed"])
def test_mixup_in_the_collate_function_is_reported_and_has_a_way_out(collate_fn):
    plain, mixed = rows(150), loader(collate_fn=collate_fn)
    for callback, train in (
        (CrossConformal(3), mixed),
        (CrossConformal(3, scoring_dataset=plain), mixed),
        (ConformalAggregation(loader(seed=1, collate_fn=collate_fn)), loader()),
    ):
        with pytest.raises(GuaranteeWarning, match=r"mixup.*collate_fn"):
            trainer(callback).fit(Wide(), train)
    assert_covers(fit(Wide(), train=mixed, scoring_dataset=DataLoader(plain)).predictor)


def test_a_collate_function_that_sorts_its_samples_is_no_mixup():
    train = loader(collate_fn=lambda items: default_collate(sorted(items, key=lambda item: item[1])))
    assert_covers(fit(Wide(), train=train).predictor)


def test_augmentation_is_reported_unless_validation_samples_have_it_too():
    class Noisy(TensorDataset):
        def __getitem__(self, row):
            x, y = super().__getitem__(row)
            return x + torch.randn_like(x), y

    train, validation = (DataLoader(Noisy(*rows(60, seed).tensors), 60) for seed in range(2))
    with pytest.raises(GuaranteeWarning, match=r"augmentation.*scoring_dataset"):
        fit(Wide(), train=train, validation=loader(60, 1))
    assert fit(Wide(), train=train, validation=validation).audit["validation"].passed


@pytest.mark.parametrize("how", ["reloaded", "in place", "batch size alone"])
def test_a_curriculum_is_reported_and_folds_get_its_last_samples(how):
    easy_first = Subset(rows(150), rows(150).tensors[1].abs().argsort().tolist())

    class Curriculum(L.LightningDataModule):
        def train_dataloader(self):
            count = min(150, 30 * (1 + self.trainer.current_epoch))
            if how == "batch size alone":
                return DataLoader(easy_first, count)
            self.stage = Subset(easy_first, list(range(count)))
            return DataLoader(self.stage, 150)

    class Grows(Wide):
        def on_train_epoch_end(self):
            if how == "in place" and not is_fold(self.trainer):
                self.trainer.datamodule.stage.indices = list(range(150))

    callback = CrossConformal(3)
    run = trainer(callback, max_epochs=6, reload_dataloaders_every_n_epochs=int(how != "in place"))
    with nullcontext() if how == "batch size alone" else pytest.warns(GuaranteeWarning, match="curriculum"):
        run.fit(Grows(), Curriculum())
    assert callback.predictor.conformal.calibration_sizes == [50] * 3
    assert_covers(callback.predictor)


def test_a_dataset_that_moves_its_samples_is_rejected_before_the_fit():
    class Reshuffled(TensorDataset):
        def reshuffle(self):
            order = torch.randperm(len(self))
            self.tensors = tuple(tensor[order] for tensor in self.tensors)

    run = trainer(
        CrossConformal(3), LambdaCallback(on_train_epoch_start=lambda t, m: t.train_dataloader.dataset.reshuffle())
    )
    with pytest.raises(ValueError, match="to keep its sample"):
        run.fit(Wide(), DataLoader(Reshuffled(*rows(150).tensors), 50))
    assert run.global_step == 0


class Neighbor(Wide):
    """Predicts the target of the nearest row that `source` gives it."""

    def __init__(self, source):
        super().__init__()
        self.source = source

    def on_train_start(self):
        self.x, self.y = self.source(self.trainer).tensors

    def forward(self, x):
        return self.y[torch.cdist(x.cpu(), self.x).argmin(dim=1)].to(x.device) + 1e-3 * super().forward(x)


@pytest.mark.parametrize("source", [lambda t: t.train_dataloader.dataset, lambda t: t.datamodule.rows])
def test_a_hook_that_reads_the_training_dataset_finds_the_folds_samples_alone(source):
    datamodule = L.LightningDataModule()
    datamodule.rows = rows(150)
    datamodule.train_dataloader = lambda: DataLoader(datamodule.rows, 150)
    callback = fit(Neighbor(source), train=datamodule)
    assert [len(model.x) for model in callback.predictor.models] == [100] * 3
    assert_covers(callback.predictor)


def test_a_leak_that_nothing_else_sees_fails_the_audits():
    callback, model = CrossConformal(3), Neighbor(lambda trainer: rows(150))
    run = trainer(callback, max_epochs=2)
    with pytest.warns(GuaranteeWarning, match=r"coverage as 0\.0\d+ on 40 validation samples.*leak.*another time"):
        run.fit(model, loader(), loader(40, 1))
    with pytest.warns(GuaranteeWarning, match="on 60 test samples"):
        (logged,) = run.test(model, loader(60, 2), verbose=False)
    assert [(name, audit.rows, audit.passed) for name, audit in callback.audit.items()] == [
        ("validation", 40, False),
        ("test", 60, False),
    ]
    assert callback.audit["test"].coverage == pytest.approx(logged["conformal/coverage"])
    assert coverage(callback.predictor) < 0.1


def test_state_outside_the_state_dict_is_reported_where_it_would_be_saved():
    class Centred(Wide):
        center = 0.0

        def on_train_start(self):
            self.center = 5.0

        def forward(self, x):
            return super().forward(x) + self.center

    assert_covers(fit(Centred()).predictor)
    with pytest.raises(GuaranteeWarning, match="not in its state_dict"):
        fit(Centred(), dirpath="out")


def test_a_failed_audit_is_stored_and_repeated_when_serving():
    shifted = DataLoader(TensorDataset(rows(100, 1).tensors[0], rows(100, 1).tensors[1] * 4), 50)
    callback = ConformalAggregation(loader(200, 2), dirpath="out")
    with pytest.warns(GuaranteeWarning, match="100 validation samples"):
        trainer(callback, max_epochs=2).fit(Wide(), loader(), shifted)
    with pytest.warns(GuaranteeWarning, match=f"{callback.audit['validation'].coverage:.3f}"):
        load_predictor(callback.checkpoint_path, Wide)


def test_harder_validation_samples_are_no_sign_of_a_trained_module():
    x, y = project.rows(300, 1).tensors
    with pytest.warns(GuaranteeWarning) as caught:
        project.trainer(CrossConformal(2)).fit(
            project.Net(), project.loader(300), DataLoader(TensorDataset(x, 3 * y), 50)
        )
    assert ["audit" in str(w.message) for w in caught if issubclass(w.category, ConformalWarning)] == [True]
