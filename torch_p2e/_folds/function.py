"""Cross-conformal prediction around any training code."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Subset

from .._check_record import recording
from .._checks.audit import Audits, report
from .._checks.validation import Validation
from .._core.tensors import device_of
from .._data.formats.batch_format import BatchFn, BatchReader, PredictFn
from .._data.loaders import read_loader
from .._messages import add_remark, remarking, say
from .._methods.adapter import as_method
from .._methods.automatic import given_conformal, provisional
from .._models.common_weights import CommonWeights
from .._models.processes import Processes
from .._models.runner import Runner
from .._models.scorer import Scorer
from .._pipeline.choosing import FormatChoice
from .._pipeline.ensemble import ConformalEnsemble
from .._pipeline.preflight import Findings
from .._random_state import isolated_rng
from .._storage import files
from .cross_fit import CrossFit
from .executors import WorkerError
from .plan import FoldSettings, plan_folds
from .plan_checks import preflight_of_folds
from .progress import FoldProgress
from .saved_folds import SavedFolds, WorkFolder
from .user_training import NEW_MODEL, FoldJob, train_folds


def cross_conformal(
    train: Callable[[Subset[Any]], nn.Module],
    dataset: Any,
    n_folds: int = 5,
    alpha: float | None = None,
    *,
    cv: Any = None,
    groups: Any = None,
    models_per_fold: int = 1,
    repeatable: bool = False,
    conformal: nn.Module | None = None,
    seed: int = 0,
    validation: Any = None,
    executor: Executor | None = None,
    dirpath: str | os.PathLike[str] | None = None,
    batch_size: int = 64,
    collate_fn: Callable[[list[Any]], Any] | None = None,
    scoring_dataset: Any = None,
    predict_fn: PredictFn | None = None,
    target_fn: BatchFn | None = None,
    strata_fn: BatchFn | None = None,
    weight_fn: BatchFn | None = None,
    device: torch.device | str | None = None,
    offload: bool = False,
    progress: bool = True,
) -> ConformalEnsemble:
    """Train a model without each fold of the dataset, calibrate it on that fold, and merge their e-values.

    The sets cover with probability at least 1 - alpha, and no row is set aside. docs/folds.md has recipes.

    Args:
        train: (a `Subset` of the dataset) -> a new model, trained on those rows alone and by any means. The global
            generators are seeded for each call, and are left as they were.
        dataset: Anything with a length and an item at each index.
        n_folds: K, the number of folds.
        alpha: The share of targets that sets may miss, 0.1 by default.
        cv: In place of `n_folds`, a scikit-learn splitter, or (train, held-out) pairs of indices. Held-out rows may
            overlap or leave rows out. It must not look at the targets.
        groups: A label per row. Rows with one label stay on one side of each fold.
        models_per_fold: Each member is the mean of this many networks, each from a call of `train`. For point
            predictions under the default score, sets are then wider where those disagree.
        repeatable: The same input always gets the same set: see docs/randomisation.md.
        conformal: A configured module, in place of `alpha`. By default it is a regressor, or for class logits with
            integer labels a classifier, and NaN targets are left out. It may be a distribution, one of
            docs/decisions.md, or any module with `calibrate(list of preds, list of targets)`.
        seed: For the split into folds, and for their training.
        validation: Other rows, as a dataset or a DataLoader, on which the result's `audit` measures coverage.
        executor: A `concurrent.futures.Executor` to train the folds on. The result is that of training them in turn.
        dirpath: Finished folds wait here, so that a second call trains only the rest. They hold pickled modules.
        batch_size: For scoring.
        collate_fn: For scoring. It makes a batch of a list of items, as a DataLoader's does.
        scoring_dataset: The dataset, row for row, without random augmentation or with unscaled targets.
        predict_fn: (model, batch) -> preds. By default it is found by convention: see docs/projects.md.
        target_fn: (batch) -> target. By default it is found by convention too.
        strata_fn: (batch) -> an integer per row, for a guarantee within each stratum.
        weight_fn: (batch) -> a weight per row, for covariate shift: see docs/drift.md.
        device: Where to score, and where the result is. By default it is where the first model is.
        offload: Keep the models on the CPU, and copy one at a time to the device.
        progress: Whether to show a bar over the folds.

    >>> x = torch.linspace(-1, 1, 100)[:, None]
    >>> def train(rows):
    ...     model, (inputs, y) = torch.nn.Linear(1, 1, bias=False), rows[:]
    ...     model.weight.data = torch.linalg.lstsq(inputs, y).solution
    ...     return model
    >>> predictor = cross_conformal(train, torch.utils.data.TensorDataset(x, 3 * x + (40 * x).sin()), progress=False)
    >>> predictor(torch.ones(1, 1), u=0.5).contains(torch.tensor([[2.5, 3.5, 4.5]]))
    tensor([[ True,  True, False]])
    """
    _check_arguments(train, dataset, executor)
    given = given_conformal(alpha, conformal, repeatable)
    reader = BatchReader(predict_fn, target_fn, strata_fn, weight_fn)
    method = as_method(provisional(given, reader))
    settings = FoldSettings(n_folds, cv, models_per_fold, seed, method)
    source = read_loader(DataLoader(dataset, batch_size, collate_fn=collate_fn))
    if validation is not None and not isinstance(validation, DataLoader):
        plain = scoring_dataset if isinstance(scoring_dataset, DataLoader) else source.loader
        validation = DataLoader(validation, batch_size, collate_fn=plain.collate_fn)
    with isolated_rng(), recording({}):
        plan = plan_folds(source, settings, method, Processes(), groups=groups, scoring_dataset=scoring_dataset)
        plan.require_items(method)
        validation_data = Validation.given(validation, [source.loader])
        scoring_device = None if device is None else torch.empty(0, device=device).device

        def findings_for(model: nn.Module) -> Findings:
            """There is no model to read a batch with until a fold is trained."""
            own_device = scoring_device or device_of(model) or torch.device("cpu")
            scorer = Scorer(method.conformal_module, Runner(reader, offload), own_device, folds=True)
            with remarking("Raised while checking the model of the first fold."):
                return preflight_of_folds(scorer, given, model, plan, validation_data, _announce)

        fit = CrossFit(plan, findings_for, NEW_MODEL)
        _train(fit, FoldJob(train, source, plan.sample), executor, dirpath, shows_progress=progress)
        predictor = fit.finish(validation_data, lambda found, _: fit.traces.judged(found), offload=offload)
    report(Audits(predictor.audit) if fit.has_warned else predictor.audit)
    return predictor


def _announce(choice: FormatChoice) -> None:
    if not choice.is_plain:
        say(f"cross_conformal {choice.summary}")


def _train(
    fit: CrossFit,
    job: FoldJob,
    executor: Executor | None,
    dirpath: str | os.PathLike[str] | None,
    *,
    shows_progress: bool,
) -> None:
    """After an error, the finished folds are kept for another call."""
    plan = fit.plan
    common = CommonWeights()
    recipe = hashlib.sha256(f"{plan.settings.seed} {plan.settings.networks} {plan.digest()}".encode()).hexdigest()
    folder = WorkFolder(None if dirpath is None else files.absolute(dirpath), Processes())
    folder.require_writable()
    saved = SavedFolds(folder, recipe, None, common.take)
    try:
        with closing(FoldProgress("conformal", len(plan.folds), lambda line: None, shown=shows_progress)) as progress:
            fit.train(partial(train_folds, job, plan, executor, common, progress), saved, progress)
    except Exception as error:
        if folder.path is None and isinstance(error, WorkerError) and fit.members:
            folder.path = tempfile.mkdtemp(prefix="torch_p2e-folds-")
            for fold, member in fit.members.items():
                saved.save(fold, member.networks, member.held_out.scored)
        if folder.path is not None and fit.members:
            finished = f"{len(fit.members)} fold(s) are finished."
            add_remark(error, f"{finished} To train only the rest, call again with dirpath={folder.path!r}")
        raise


def _check_arguments(train: object, dataset: Any, executor: object) -> None:
    if not callable(train) or isinstance(train, nn.Module):
        raise TypeError(
            f"Expected train to be a function from a Subset to a trained module, but got {type(train).__name__}. "
            "For a model that is trained already, use ConformalEnsemble with held-out rows."
        )
    has_rows = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not has_rows or isinstance(dataset, IterableDataset | tuple):
        raise TypeError(
            f"Expected a dataset with a length and an item at each index, but got {type(dataset).__name__}. Of a "
            "DataLoader pass its dataset, and of tensors a TensorDataset. A stream cannot be split into folds."
        )
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"Expected executor to be a concurrent.futures.Executor, but got {type(executor).__name__}. "
            "Of a Dask client, pass client.get_executor()."
        )
