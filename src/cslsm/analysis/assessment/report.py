"""The assessment report: a self-contained HTML page."""

import base64
from collections.abc import Mapping
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure

from cslsm._errors import by
from cslsm._findings import warnings_in
from cslsm.acquisition.timing import Region
from cslsm.analysis.assessment.result import Assessment
from cslsm.analysis.held_out import HELD_OUT_FRACTION
from cslsm.analysis.plotting import diagnostics
from cslsm.calibration.acquisition import Acquisition
from cslsm.io.provenance import record_of
from cslsm.solver.resolve import check_weights
from cslsm.solver.settings import result_voxel_size, title_of


def report_page(
    assessment: Assessment,
    acquisition: Acquisition,
    masks: object,
    names: Mapping[str, str],
    time: int,
) -> str:
    """Return the page, with the `names` of the shots and the masks. All text is escaped."""
    calibration = acquisition.calibration
    timeline = acquisition.timeline
    when = f"; time point {time}" if timeline.count > 1 else ""
    warnings = (
        *calibration.warnings,
        *warnings_in(check_weights(assessment.settings, timeline.ratio)),
    )
    whole = assessment.crops[0].region == Region()
    volumes = {
        "Volume" if whole else f"Crop {n}": c.volume for n, c in enumerate(assessment.crops, 1)
    }
    regions = [
        ", ".join(
            f"{axis} {part.start}:{part.stop}" for axis, part in crop.region._asdict().items()
        )
        for crop in assessment.crops
    ]
    figures = {
        "volume": diagnostics.volume_figure(volumes, result_voxel_size(assessment.settings)),
        "probes": diagnostics.probes_figure(assessment),
        "recovery": diagnostics.recovery_figure(assessment),
        "calibration": diagnostics.calibration_figure(acquisition, masks),
    }
    source = files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        assessment=assessment,
        title=title_of(assessment.settings),
        data={**names, "Data": timeline.describe() + when},
        regions=[] if whole else regions,
        shape=by(assessment.crops[0].volume.shape),
        held_out=HELD_OUT_FRACTION,
        findings=calibration.notes,
        warnings=warnings,
        settings=assessment.settings.model_dump(mode="json", exclude_none=True),
        versions=record_of(assessment.settings)["versions"],
        images={name: _data_url(figure) for name, figure in figures.items()},
    )


def _data_url(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(diagnostics.as_png(figure)).decode()}"
