"""The compression-ratio study: how quality falls as more slices share a shot."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from cslsm._arrays import as_stack
from cslsm._types import Checkpoint, carry_on
from cslsm.acquisition.experiment import Experiment
from cslsm.acquisition.microscope import Microscope
from cslsm.analysis.comparison import Failure, compare
from cslsm.calibration.acquisition import measure_volume
from cslsm.solver.settings import Settings
from cslsm.solver.truth import Truth

_RATIO_COLUMN = 8  # where programs that read study.csv expect it


def study(
    volume: Any,
    ratios: Iterable[int],
    candidates: Sequence[Settings],
    experiment: Experiment,
    checkpoint: Checkpoint = carry_on,
    fetch: Callable[[Settings], object] | None = None,
) -> Iterator[dict[str, Any] | Failure]:
    """Simulate `volume` at each ratio, and yield a table row for each candidate."""
    stack = as_stack(volume, "volume")
    experiments = [experiment.with_ratio(ratio, len(stack)) for ratio in ratios]
    for each in experiments:
        shots, masks, truth, _ = each.run(stack)
        measurement = measure_volume(shots, masks, Microscope())
        for found in compare(measurement, candidates, Truth(truth, truth.shape), checkpoint, fetch):
            if isinstance(found, Failure):
                yield found
            else:
                cells = list(found.row().items())
                cells.insert(_RATIO_COLUMN, ("ratio", each.ratio))
                yield dict(cells)
