"""What both callbacks share: a run's life cycle, its stored state, and `trainer.test` and `trainer.predict`."""

import copy
import os
import pickle
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import lightning.pytorch as L
import torch
from torch import nn

from torch_p2e import ConformalEnsemble, ConformalPredictor
from torch_p2e._batches import BatchReader, Scored
from torch_p2e._ensemble import Conditions
from torch_p2e._state import under_prefix

from ._checks.rehearsal import Preflight
from ._evaluation import LoaderTally, start_tallies
from ._lightning import internals as _lightning
from ._lightning.shadow import shadowed
from ._rng import derived_seed, isolated_rng
from ._serving import restore
from ._store import files as _files
from ._store import runs as _runs
from ._store.mailbox import Mailbox
from ._store.runs import Run

# `configure_callbacks` makes a new callback for each of fit, test and predict. They find their run here.
_RUNS: WeakKeyDictionary[nn.Module, dict[str, Run]] = WeakKeyDictionary()


class ConformalCallback(_lightning.Callback):
    _KIND: ClassVar[str]

    # These last for one call of the Trainer.
    _undo: ExitStack
    _starting_fit: bool
    _tallies: list[LoaderTally]
    _preflight: Preflight | None
    _earlier: Run | None  # what a resumed run had already finished
    _generator: torch.Generator | None

    def __init__(
        self,
        conformal: ConformalPredictor,
        reader: BatchReader,
        dirpath: str | os.PathLike[str] | None,
        seed: int,
        prefix: str,
        offload: bool,
    ) -> None:
        if not isinstance(conformal, ConformalPredictor):
            raise TypeError(f"Expected conformal to be a module such as ConformalRegressor(), but got {conformal!r}.")
        if not isinstance(seed, int) or seed < 0:
            raise ValueError(f"Expected seed to be a whole number of 0 or more, but got {seed!r}.")
        if not isinstance(prefix, str) or not prefix.strip("/"):
            raise ValueError(f"Expected prefix to be a name such as 'conformal', but got {prefix!r}.")
        self._conformal, self._reader = copy.deepcopy(conformal).cpu(), reader
        self._dirpath = None if dirpath is None else _files.absolute(dirpath)
        self._seed, self._prefix, self._offload = seed, prefix.strip("/"), offload
        self._run: Run | None = None
        self._loaded: Mapping[str, Any] | None = None  # waits for a module to build the members from
        self._mailbox = Mailbox()
        self._forget_stage()

    @property
    def predictor(self) -> ConformalEnsemble:
        """The calibrated models: `predictor(x)` gives sets. It is on the CPU whenever no Trainer is using it."""
        self._collect_mail()
        return self._require_predictor()

    def _require_predictor(self) -> ConformalEnsemble:
        if self._run is None or self._run.predictor is None:
            raise ValueError(
                f"Expected {self._KIND} to be calibrated, but it is not. Run trainer.fit with it first, or give "
                "trainer.test or trainer.predict the ckpt_path= of such a run. A weights-only checkpoint does not "
                "lead to the calibration: use the callback's own. Without a Trainer, use load_predictor."
            )
        return self._run.predictor

    @property
    def checkpoint_path(self) -> str | None:
        """The complete checkpoint written after calibration; None before, or if checkpointing is off."""
        self._collect_mail()
        return None if self._run is None else self._run.checkpoint_path

    # What each callback defines.

    def _check_fit(self, trainer: L.Trainer, module: L.LightningModule) -> Preflight:
        """Refuse what cannot work, before any training."""
        raise NotImplementedError

    def _calibrate_after_fit(self, trainer: L.Trainer, module: L.LightningModule, run: Run) -> None:
        raise NotImplementedError

    def _blank_members(self, module: L.LightningModule, count: int) -> list[nn.Module]:
        """Throw-away models with the members' architectures, for stored weights to fill."""
        raise NotImplementedError

    def _refresh(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        """Bring the calibration up to date before testing or predicting."""

    # Fitting.

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        _lightning.require_supported_strategy(trainer)
        if sum(peer._prefix == self._prefix for peer in _peers(trainer)) > 1:
            raise ValueError(
                f"Expected each conformal callback to have its own prefix=, but two have {self._prefix!r}."
            )
        self._collect_mail()
        if self._run is None and (run := _RUNS.get(pl_module, {}).get(self.state_key)) and run.predictor:
            same = run.predictor.conformal._config(None) == self._conformal._config(None)
            self._run = run if same else None
        if _lightning.runs_in_child_processes(trainer):
            _require_picklable(type(pl_module))
        self._starting_fit = stage == "fit"

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        with isolated_rng():
            self._preflight = self._check_fit(trainer, pl_module)
            self._preflight.run(last_chance=False)
            resumed = self._loaded is not None and trainer.ckpt_path is not None
            if resumed:
                self._open_loaded(trainer, pl_module)
        self._loaded, self._starting_fit = None, False
        if resumed and self._run is not None:
            # Checkpoints written from here on must not carry a calibration of earlier weights.
            self._earlier, directory = self._run, self._run.directory or self._default_directory(trainer)
            self._adopt(Run(self._run.name, directory), trainer)
        else:
            self._adopt(self._new_run(trainer, self._default_directory(trainer)), trainer)

    def on_train_batch_end(self, trainer: L.Trainer, *args: Any, **kwargs: Any) -> None:
        if self._preflight is not None and not self._preflight.passed:
            with isolated_rng():
                self._preflight.run(last_chance=True)

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert self._run is not None
        with isolated_rng():
            self._calibrate_after_fit(trainer, pl_module, self._run)
        self._save(trainer, self._run)

    def _default_directory(self, trainer: L.Trainer) -> str | None:
        found = self._dirpath or getattr(trainer.checkpoint_callback, "dirpath", None)
        return None if not found or _lightning.is_fast_dev_run(trainer) else _files.absolute(found)

    def _new_run(self, trainer: L.Trainer, directory: str | None) -> Run:
        label = re.sub(r"[^\w.-]", "-", self._prefix)
        return Run(_lightning.on_rank_zero(trainer, lambda: f"{label}-{uuid.uuid4().hex[:12]}"), directory)

    def _adopt(self, run: Run, trainer: L.Trainer) -> None:
        self._run = run
        if _lightning.overrides(trainer, trainer.lightning_module, "configure_callbacks"):
            _RUNS.setdefault(trainer.lightning_module, {})[self.state_key] = run

    def _new_predictor(self, models: Sequence[nn.Module]) -> ConformalEnsemble:
        with torch.inference_mode(False):
            conformal = copy.deepcopy(self._conformal)
        return ConformalEnsemble(models, conformal, **vars(self._reader), offload=self._offload).eval()

    def _install(
        self, run: Run, models: Sequence[nn.Module], scored: list[Scored], conditions: Conditions, basis: dict[str, str]
    ) -> None:
        """Calibrate on rows that every rank holds in full, so that every rank ends with the same result."""
        predictor = self._new_predictor(models)
        predictor._calibrate_on(scored, conditions, None, torch.Generator().manual_seed(derived_seed(self._seed, 3)))
        functions = [name for name in ("predict_fn", "strata_fn") if getattr(self._reader, name)]
        run.predictor, run.basis = predictor, basis | {"functions": " ".join(functions)}

    # Stored state.

    @property
    def state_key(self) -> str:
        return f"{self._KIND}[{self._prefix}]"

    def state_dict(self) -> dict[str, Any]:
        self._collect_mail()
        if self._loaded is not None:
            return dict(self._loaded)
        # A learning-rate finder saves and restores as a fit starts, which must not look like resuming the last run.
        return {} if self._run is None or self._starting_fit else self._run.state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        _runs.check_state(state_dict)
        if "predictor" in state_dict:
            self._conformal._read_state(under_prefix(state_dict["predictor"], "conformal."))
        self._loaded = state_dict

    def _open_loaded(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        """Make the run that the loaded checkpoint belongs to the current one, with its calibration if it has one."""
        state, self._loaded = self._loaded, None
        if state is None:
            return
        if self._run and self._run.predictor and self._run.name == state["run"] and "predictor" not in state:
            return

        def look() -> tuple[Run, Mapping[str, Any] | None]:
            beside = None if trainer.ckpt_path is None else os.path.dirname(_files.absolute(trainer.ckpt_path))
            run = Run(state["run"], _runs.find_directory(state, self._dirpath, beside))
            path = run.path(".ckpt")
            run.checkpoint_path = path if path and _files.exists(path) else None
            return run, None if "predictor" in state else _runs.calibrated_state(state, self.state_key, path)

        run, found = _lightning.on_rank_zero(trainer, look)
        if "predictor" in (calibrated := found or state):
            blank = self._new_predictor(self._blank_members(module, calibrated["members"]))
            run.predictor, run.basis = restore(blank, calibrated), calibrated["basis"]
        self._adopt(run, trainer)

    def _save(self, trainer: L.Trainer, run: Run) -> None:
        if (path := run.path(".ckpt")) is not None:
            checkpoint = _lightning.full_checkpoint(trainer)
            _lightning.on_rank_zero(trainer, lambda: _runs.write_checkpoint(checkpoint, self.state_key, path))
            run.checkpoint_path = path
            _lightning.on_rank_zero(trainer, lambda: _files.remove(str(run.path(".folds"))))

    def _letter(self, run: Run) -> dict[str, Any]:
        assert run.predictor is not None
        return {"run": replace(run, predictor=None), "models": list(run.predictor.models), "state": run.state()}

    def _read_letter(self, letter: dict[str, Any]) -> None:
        self._run = replace(letter["run"], predictor=restore(self._new_predictor(letter["models"]), letter["state"]))

    def _collect_mail(self) -> None:
        if (letter := self._mailbox.collect()) is not None:
            self._read_letter(letter)

    def __getstate__(self) -> dict[str, Any]:
        self._collect_mail()
        return {name: value for name, value in vars(self).items() if name not in ("_log", "log_dict")}

    # Testing and predicting.

    @property
    def log(self) -> Any:
        return self._log

    @log.setter
    def log(self, log: Any) -> None:
        """Lightning assigns this just before it insists on a `test_step`, and calls no hook any earlier."""
        self._log = log
        module = getattr(log, "__self__", None)
        if module is None or (trainer := module.trainer) is None or _peers(trainer)[:1] != [self]:
            return
        if trainer.state.fn == "test" and not _lightning.overrides(trainer, module, "test_step"):
            self._undo.enter_context(shadowed(module, test_step=_no_step))
        elif trainer.state.fn == "predict":
            self._undo.enter_context(shadowed(module, predict_step=_predict_step(_peers(trainer))))

    def _start_using(self, trainer: L.Trainer, module: L.LightningModule) -> ConformalEnsemble:
        with torch.inference_mode(False), torch.no_grad(), isolated_rng():
            self._open_loaded(trainer, module)
            self._refresh(trainer, module)
            return self.predictor.to(trainer.strategy.root_device)

    def on_test_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._tallies = start_tallies(trainer, self._start_using(trainer, pl_module), self._seed)

    def on_test_batch_end(
        self,
        trainer: L.Trainer,
        pl_module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._tallies[dataloader_idx].see(batch)

    def on_test_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        for index, tally in enumerate(self._tallies):
            suffix = f"/dataloader_idx_{index}" if len(self._tallies) > 1 else ""
            results = {f"{self._prefix}/{name}{suffix}": value for name, value in tally.results().items()}
            pl_module.log_dict(results, add_dataloader_idx=False, batch_size=1, sync_dist=True)

    def on_predict_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._start_using(trainer, pl_module)
        if _lightning.is_ddp(trainer):
            # DDP resets the global seed at every call, which would repeat the same U for ever.
            self._generator = torch.Generator()
            self._generator.seed()

    def teardown(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        self._end_stage()
        if (
            _lightning.runs_in_child_processes(trainer)
            and trainer.local_rank == 0
            and self._run
            and self._run.predictor
        ):
            self._mailbox.send(self._letter(self._run))

    def on_exception(self, trainer: L.Trainer, pl_module: L.LightningModule, exception: BaseException) -> None:
        self._loaded = None
        self._end_stage()

    def _end_stage(self) -> None:
        self._undo.close()
        if self._run is not None and self._run.predictor is not None:
            self._run.predictor.cpu()
        self._forget_stage()

    def _forget_stage(self) -> None:
        self._undo, self._tallies, self._starting_fit = ExitStack(), [], False
        self._preflight = self._earlier = self._generator = None


def _peers(trainer: L.Trainer) -> list[ConformalCallback]:
    return [callback for callback in _lightning.callbacks_of(trainer) if isinstance(callback, ConformalCallback)]


def _no_step(*args: Any, **kwargs: Any) -> None:
    """The callback's own hook does the testing."""


def _predict_step(callbacks: list[ConformalCallback]) -> Callable[..., Any]:
    def predict_step(batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        # Not `predictor`, which would look at the file system for every batch.
        sets = {c._prefix: c._require_predictor()(batch, generator=c._generator) for c in callbacks}
        return sets if len(sets) > 1 else sets.popitem()[1]

    return predict_step


def _require_picklable(kind: type) -> None:
    try:
        pickle.dumps(kind)
    except (pickle.PicklingError, AttributeError) as error:
        raise TypeError(
            f"Expected {kind.__name__} to be defined at the top level of a module, so that the predictor can "
            "return from the child processes. Move it there, or use strategy='ddp'."
        ) from error


def chosen_conformal(
    alpha: float | None, conformal: ConformalPredictor | None, default: Callable[[float], ConformalPredictor]
) -> ConformalPredictor:
    if conformal is None:
        return default(0.1 if alpha is None else alpha)
    if alpha is not None and alpha != getattr(conformal, "alpha", alpha):
        raise ValueError(f"Expected alpha or conformal=, but got alpha={alpha} and a module at {conformal.alpha}.")
    return conformal
