"""The controls of an assessment."""

from cslsm.plugin.controls import dialogs
from cslsm.plugin.controls.basic import Note, button, column, even_row
from cslsm.plugin.display.display import Display


class TrustPanel:
    """Assess, Test here, and their summary, which is cleared when the data or settings change."""

    def __init__(self, display: Display) -> None:
        self._display, trust, probes = display, display.workspace.trust, display.probes
        self.assess = button(
            "Assess",
            trust.assess,
            "Inject test objects into the shots, and measure their recovery.",
        )
        self.here = button(
            "Test here",
            lambda: probes.arm(not probes.armed),
            "Then click in the volume, to test whether a typical object there would be detected.",
        )
        self.report = button("Report…", self._ask_to_save, "The assessment as one HTML page.")
        self.verdict = Note()
        self.native = column(even_row(self.assess, self.here, self.report), self.verdict)

    def refresh(self) -> None:
        workspace, trust = self._display.workspace, self._display.workspace.trust
        is_ready = workspace.inputs.selection is not None and not workspace.jobs.busy
        self.assess.enabled = self.here.enabled = is_ready
        self.report.enabled = is_ready and trust.assessed is not None
        self.here.text = "Click a point…" if self._display.probes.armed else "Test here"
        self.verdict.say(trust.finding.text if trust.finding else None)

    def _ask_to_save(self) -> None:
        kinds, layers = {".html": "Web page"}, self._display.sources.layers
        if answer := dialogs.ask_to_save(self.native, "Save the report", "report.html", kinds):
            names = {role.title(): getattr(layers[role], "name", "") for role in ("shots", "masks")}
            self._display.workspace.trust.save_report(*answer, names)
