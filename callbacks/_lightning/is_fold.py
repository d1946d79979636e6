"""Telling the Trainers of folds and checks from the user's own."""

import lightning.pytorch as L

FOLD_MARK = "_trains_a_conformal_fold"


def is_fold(trainer: L.Trainer) -> bool:
    """Whether this Trainer trains a fold of `CrossConformal`, or serves a check, and is not the user's own.

    Folds run the module's hooks and copies of the callbacks. Use it to keep a side effect to the main fit.

    >>> class Announce(lightning.Callback):
    ...     def on_train_end(self, trainer, module):
    ...         if not is_fold(trainer):
    ...             print("trained")
    """
    return getattr(trainer, FOLD_MARK, False) is True
