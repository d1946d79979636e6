"""The warnings for a batch format that the training step contradicts. Each gives an example of the correction."""

from .found import Found
from .loss_check import LossCheck

PREDICT_FN = "predict_fn=lambda model, batch:"
TARGET_FN = "target_fn=lambda batch:"


def loss_warning_for(found: Found, check: LossCheck, *, kind_is_given: bool) -> str | None:
    preds = found.preds_code() or "predict_fn(model, batch)"
    target = found.target_code() or "target_fn(batch)"
    if not kind_is_given and check.predicts_class_numbers:
        return (
            f"{preds} gives class numbers, so the sets would be intervals over those. For sets of labels, pass a "
            f"predict_fn that gives the logits or predict_proba, such as {PREDICT_FN} model.net(batch[0])"
        )
    if check.has_other_inputs:
        return (
            f"The training step gives the network other inputs than {preds} does, so the sets would be far larger "
            "than they need to be. Pass a predict_fn that prepares the inputs as the step does, such as "
            f"{PREDICT_FN} model((batch[0] - mean) / std)"
        )
    if check.other_target is None:
        return None
    if check.other_target.is_next_step:
        return (
            f"The training step trains each position of {preds} on the next position of {target}, so the sets would "
            f"be for the wrong step. Pass {PREDICT_FN} {preds}[:, :-1], {TARGET_FN} {target}[:, 1:]"
        )
    return (
        f"The training step trains {preds} on other values than {target}, in other units or under a link such as the "
        "logarithm, so the sets would be useless. Pass a predict_fn that undoes what the step does to the targets. "
        f"For the logarithm, that is {PREDICT_FN} {preds}.exp()"
    )
