"""Cross-conformal prediction around any training code."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader

from .._check_record import recording
from .._checks.audit import report
from .._checks.validation import Validation
from .._core.tensors import device_of
from .._data.formats.batch_format import BatchFn, BatchReader, PredictFn
from .._data.loaders import read_loader
from .._data.parts import is_array
from .._data.sources import as_dataset, loader_of_dataset, table_of
from .._data.tables import read_classes
from .._messages import add_remark, remarking
from .._models.common_weights import CommonWeights
from .._models.processes import Processes
from .._models.runner import Runner
from .._models.scorer import Scorer
from .._pipeline.ensemble import ConformalEnsemble
from .._pipeline.names import table_format_of
from .._pipeline.preflight import Findings
from .._pipeline.request import Request
from .._random_state import isolated_rng
from .._storage import files
from .arguments import check_arguments, labels_in, read_dataset, read_scoring_dataset, validation_loader
from .cloning import FitClone
from .cross_fit import CrossFit
from .executors import WorkerError
from .plan import DEFAULT_FOLDS, FoldSettings, plan_folds
from .plan_checks import preflight_of_folds
from .progress import FoldProgress
from .saved_folds import SavedFolds, WorkFolder
from .user_training import NEW_MODEL, FoldJob, train_folds


def cross_conformal(
    train: Any,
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
    classes: Sequence[Any] | None = None,
    adaptive: bool = False,
) -> ConformalEnsemble:
    """Train a model without each fold of the dataset, calibrate it on that fold, and merge their e-values.

    The sets cover with probability at least 1 - alpha, and no sample is set aside. docs/folds.md has recipes.

    Args:
        train: (a `Subset` of the dataset) -> a new model, trained on those samples alone and by any means. The global
            generators are seeded for each call, and are left as they were. It may return an `nn.Module`, or any object
            with `predict` or `predict_proba`. An unfitted scikit-learn estimator may stand in for it.
        dataset: Anything with a length and an item at each index, or a pair (X, y) of arrays, tensors or frames.
        n_folds: K, the number of folds.
        alpha: The fraction of targets that sets may miss, 0.1 by default.
        cv: In place of `n_folds`, a scikit-learn splitter, or (train, held-out) pairs of indices. Held-out parts may
            overlap or leave samples out. It may look at the targets only with `class_conditional`.
        groups: A label per sample. Samples with one label stay on one side of each fold.
        models_per_fold: Each member is the mean of this many networks, each from a call of `train`. For point
            predictions under the default score, sets are then wider where those disagree.
        repeatable: The same input always gets the same set: see docs/randomization.md.
        conformal: A configured module, in place of `alpha`. By default it is a regressor, or for class logits with
            integer labels a classifier, and NaN targets are left out. It may be a distribution, one of
            docs/decisions.md, or any module with `calibrate(list of preds, list of targets)`.
        seed: For the split into folds, and for their training.
        validation: Other samples, as a dataset, a pair or a loader, on which the result's `audit` measures coverage.
        executor: A `concurrent.futures.Executor` to train the folds on. The result is that of training them in turn.
        dirpath: Finished folds are saved here, so that a second call trains only the rest. They hold pickled modules.
        batch_size: For scoring.
        collate_fn: For scoring. It makes a batch of a list of items, as a DataLoader's does.
        scoring_dataset: The dataset, sample for sample, without random augmentation or with unscaled targets.
        predict_fn: (model, batch) -> preds. By default it is found by convention: see docs/projects.md.
        target_fn: (batch) -> target. By default it is found by convention too.
        strata_fn: (batch) -> an integer per sample, for a guarantee within each stratum.
        weight_fn: (batch) -> a weight per sample, for covariate shift: see docs/drift.md.
        device: Where to score, and where the result is. By default it is where the first model is.
        offload: Keep the models on the CPU, and copy one at a time to the device.
        progress: Whether to show a bar over the folds.
        classes: The labels in the order of the models' outputs, as for `ConformalEnsemble`.
        adaptive: For point predictions, each member also learns a scale from its training samples, so that intervals
            are wider on hard inputs. The model and its loss stay as they are: see docs/uneven-coverage.md.

    >>> x = torch.linspace(-1, 1, 100)[:, None]
    >>> def train(subset):
    ...     inputs, y = subset[:]
    ...     model = torch.nn.Linear(1, 1, bias=False)
    ...     model.weight.data = torch.linalg.lstsq(inputs, y).solution
    ...     return model
    >>> predictor = cross_conformal(train, torch.utils.data.TensorDataset(x, 3 * x + (40 * x).sin()), progress=False)
    >>> predictor(torch.ones(1, 1), u=0.5).contains(torch.tensor([[2.5, 3.5, 4.5]]))
    tensor([[ True,  True, False]])
    """
    if is_array(n_folds) and np.ndim(n_folds) > 0:  # it is y, as scikit-learn's functions take it
        dataset = (dataset, n_folds)
        n_folds = DEFAULT_FOLDS
    dataset = read_dataset(dataset, read_classes(classes))
    check_arguments(train, executor)
    reader = BatchReader(predict_fn, target_fn, strata_fn, weight_fn)
    request = Request.of("cross_conformal", alpha, conformal, repeatable, reader)
    method = request.method
    settings = FoldSettings(n_folds, cv, models_per_fold, seed, method, adaptive)
    loader = loader_of_dataset(dataset, batch_size, collate_fn)
    source = read_loader(loader)
    if not callable(train):
        train = FitClone(train, loader)
    scoring_dataset = read_scoring_dataset(scoring_dataset, batch_size)
    if validation is not None:
        plain = scoring_dataset if isinstance(scoring_dataset, DataLoader) else loader
        plain_collate_fn = collate_fn if table_of(plain) else plain.collate_fn
        validation = validation_loader(as_dataset(validation), batch_size, plain_collate_fn)
    job_classes = read_classes(classes) or labels_in(dataset)
    with isolated_rng(), recording({}):
        plan = plan_folds(
            source, settings, method, Processes(), groups=groups, scoring_dataset=scoring_dataset, target_fn=target_fn
        )
        plan.require_items(method)
        validation_data = Validation.given(validation, [source.loader])
        scoring_device = None if device is None else torch.empty(0, device=device).device

        def findings_for(model: nn.Module) -> Findings:
            """There is no model to read a batch with until a fold is trained."""
            model_device = scoring_device or device_of(model) or torch.device("cpu")
            scorer = Scorer(request.conformal, Runner(reader, offload), model_device, folds=True)
            scorer.runner.table = table_format_of(loader, plan.first_batch, [model], read_classes(classes))
            with remarking("Raised while checking the model of the first fold."):
                return preflight_of_folds(scorer, request, model, plan, validation_data)

        fit = CrossFit(plan, findings_for, NEW_MODEL)
        job = FoldJob(train, dataset, source, plan.sample, job_classes)
        _train(fit, job, executor, dirpath, shows_progress=progress)
        predictor = fit.finish(validation_data, offload=offload)
    report(predictor.audit, only="validation" if fit.has_warned else "")
    return predictor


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
