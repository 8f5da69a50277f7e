"""An assessment as one page of HTML, which needs no other file."""

import base64
from collections.abc import Mapping
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure

from cslsm._errors import by
from cslsm.acquisition.timing import Region
from cslsm.analysis.assessment.result import Assessment
from cslsm.analysis.held_out import HELD_OUT
from cslsm.analysis.plotting import diagnostics
from cslsm.analysis.plotting.diagnostics import overlays
from cslsm.calibration.acquisition import Acquisition
from cslsm.io.provenance import record_of
from cslsm.solver.resolve import weights_warnings
from cslsm.solver.settings import title_of


def report_page(
    found: Assessment,
    acquisition: Acquisition,
    masks: object,
    names: Mapping[str, str],
    time: int,
) -> str:
    """Return the page, with the `names` of the shots and the masks. All text is escaped."""
    calibration, timeline = acquisition.calibration, acquisition.timeline
    when = f"; time point {time}" * (timeline.count > 1)
    warnings = *calibration.warnings, *weights_warnings(found.settings, timeline.ratio)
    whole = found.crops[0].region == Region()
    volumes = {"Volume" if whole else f"Crop {n}": c.volume for n, c in enumerate(found.crops, 1)}
    places = [
        ", ".join(
            f"{axis} {part.start}:{part.stop}" for axis, part in crop.region._asdict().items()
        )
        for crop in found.crops
    ]
    figures = {
        "volume": diagnostics.volume_figure(volumes, found.settings.voxel_size),
        "probes": diagnostics.probes_figure(found),
        "kept": diagnostics.recovery_figure(found),
        "calibration": diagnostics.calibration_figure(overlays(acquisition, masks)),
    }
    source = files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        found=found,
        title=title_of(found.settings),
        data={**names, "Data": timeline.describe() + when},
        places=[] if whole else places,
        shape=by(found.crops[0].volume.shape),
        hidden=HELD_OUT,
        findings=calibration.findings,
        warnings=warnings,
        settings=found.settings.model_dump(mode="json", exclude_none=True),
        versions=record_of(found.settings)["versions"],
        images={name: _embedded(figure) for name, figure in figures.items()},
    )


def _embedded(figure: Figure) -> str:
    return f"data:image/png;base64,{base64.b64encode(diagnostics.as_png(figure)).decode()}"
