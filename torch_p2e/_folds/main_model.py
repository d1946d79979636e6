"""The folds beside the model that a callback's own fit has trained on all samples."""

from torch import nn

from .._check_record import checking, record, skipping_on_error
from .._checks.overlap import shared_samples
from .._checks.sizes import sizes_of_members
from .._checks.usefulness import Usefulness, with_main_model
from .._checks.validation import Validation
from .._models.scorer import Scorer
from .plan import FoldPlan
from .traces import MainFit

FEWEST_COMPARED_SAMPLES = 30
COMPARED_SAMPLES = 128


@checking("folds against main fit")
def against_main_model(
    found: Usefulness,
    main: MainFit,
    scorer: Scorer,
    networks: list[nn.Module],
    plan: FoldPlan,
    validation: Validation,
) -> Usefulness:
    """On a few validation samples, unless the module has trained on them."""
    config = scorer.method.sets_config
    source = validation.first_source()
    has_samples = source is not None and len(source.rows) >= FEWEST_COMPARED_SAMPLES
    if config is None or source is None or not has_samples or shared_samples(source.loader, plan.source.loader):
        reason = f"It needs sets, and {FEWEST_COMPARED_SAMPLES} validation samples that are not used for training."
        record("skipped", reason)
        return found
    sizes = []
    with skipping_on_error("The module cannot be copied, or cannot predict on these batches."):
        batches = source.sampled_batches(COMPARED_SAMPLES)
        scored = [scorer.score_here(networks, batches, 0), main.scored_copy(batches)]
        sizes = [sizes_of_members(config, part) for part in scored]
    if not sizes:
        return found
    result = with_main_model(found, *sizes)
    if result.problem is not None and result.problem != found.problem:
        record("failed", result.problem)
    return result
