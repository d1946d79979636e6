"""The new files that folds and their dry run leave. None is removed, since a hook or a dataset may rely on it."""

import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress

import lightning.pytorch as L
from lightning.pytorch.utilities import rank_zero_info

from torch_p2e._messages import add_remark, listed, say
from torch_p2e._warnings import warn

from .._isolation.file_events import Access, listening
from .._lightning.internals import resumed_steps
from .loaded_weights import LoadedWeights, holds_any

SKIP_IN_FOLDS = "Skip the hook that writes it when torch_p2e.callbacks.is_fold(trainer)"


class NewFiles:
    def __init__(self) -> None:
        self._saved_at: dict[str, int] = {}
        #: Those that hold weights which the dry run has trained.
        self.of_dry_run: set[str] = set()
        self._said: set[str] = set()

    def say_once(self, sentences: list[str]) -> None:
        for sentence in sorted(set(sentences) - self._said):
            say(sentence)
        self._said.update(sentences)

    def add(self, paths: Iterable[str]) -> None:
        for path in paths:
            with suppress(OSError):  # a temporary file has gone since
                self._saved_at[path] = os.lstat(path).st_mtime_ns

    def find_weights_of_dry_run(self, samples: set[bytes]) -> None:
        self.of_dry_run |= {path for path in self._saved_at if os.path.isfile(path) and holds_any(path, samples)}

    def holds(self, path: str) -> bool:
        """Whether the file is as a fold, or the dry run, has left it."""
        return os.path.lexists(path) and os.lstat(path).st_mtime_ns == self._saved_at.get(path)

    @contextmanager
    def guarding_main_fit(self, trainer: L.Trainer, fold_name: str) -> Iterator[None]:
        """A hook that resumes from a file if there is one would start the main fit from the dry run's weights."""
        first_step = resumed_steps(trainer)

        def found(path: str) -> None:
            message = (
                f"Expected the main fit to go as it would without the callback, but it loads {path}, which was saved "
                f"during the dry run before the main fit, by {fold_name}. Remove that file. {SKIP_IN_FOLDS}."
            )
            if trainer.global_step <= first_step:  # no training is lost
                raise ValueError(message)
            warn(message)

        def on_access(access: Access, path: str) -> None:
            if access is Access.REPLACE:
                loaded.forget(path)
            elif path in self.of_dry_run and self.holds(path):
                loaded.note(path)

        with closing(LoadedWeights(trainer.lightning_module, found)) as loaded, listening(on_access):
            yield
            loaded.examine(trainer.lightning_module)

    def explain(self, error: BaseException) -> None:
        if isinstance(error, FileExistsError):
            names = [name for name in (error.filename, error.filename2) if isinstance(name, str | os.PathLike)]
            if any(os.path.realpath(name) in self._saved_at for name in names):
                add_remark(error, f"A fold, or its dry run, has made it by the same hook. {SKIP_IN_FOLDS}.")

    def report(self) -> None:
        """torch's files are zip archives. A stray one could be taken for the main fit's, and is the newer."""
        saved = sorted(path for path in self._saved_at if self.holds(path) and not os.path.islink(path))
        unexpected = [path for path in saved if os.path.isfile(path) and zipfile.is_zipfile(path)]
        if unexpected:
            rank_zero_info(
                f"Hooks in the folds have saved {listed(unexpected)}, which the main fit did not. To "
                "keep a file to the main fit, skip its hook when torch_p2e.callbacks.is_fold(trainer)."
            )
