"""A long, seeded series of user actions. After each, every label must agree with the data."""

import re

import numpy as np
import tifffile

import cslsm
from cslsm.plugin.display.layers import is_beside, is_opaque, run_of

ROUNDS = 2


class User:
    """Each `do_` method is something that a user does. It presses only what is enabled."""

    def __init__(self, viewer, open_dock, finish, answer, folder, masks, recordings):
        self.viewer, self.open_dock, self.finish, self.answer = viewer, open_dock, finish, answer
        self.folder, self.masks, self.recordings = folder, masks, recordings
        self.random = np.random.default_rng(7)
        self.main, self.compare = open_dock("Reconstruct"), open_dock("Compare")
        self.main.parameters.denoiser.value = "tv"
        self.main.method.form.edited.emit({"max_iter": "6"})
        self.compare.choices.denoisers["volumetric"].value = False
        self.compare.choices.models["slice-based"].value = False
        self.display, self.shots, self.checked, self.done = self.main.display, {}, [], []
        self.names, self.results = [], {}
        self.has_deleted = False

    def choose(self, options):
        return options[self.random.integers(len(options))]

    def press(self, button):
        if enabled := button.native.isEnabled():
            button.native.click()
        return enabled

    def path(self, ending):
        return self.answer(self.folder / f"{len(list(self.folder.iterdir()))}{ending}")

    def do_open(self):
        shots = self.recordings[len(self.names) % 2] * np.float32(1 + len(self.names))
        channels = [shots, shots / 3][: 1 + (len(self.names) % 3 == 1)]
        data, path = np.stack(channels, axis=-3), self.path(".tif")
        spacing = {"axes": "TZCYX"[-data.ndim :], "spacing": 7, "unit": "um"}
        tifffile.imwrite(path, data, imagej=True, resolution=(2, 2), metadata=spacing)
        self.press(self.main.inputs.shots.open)
        self.names.append(path.name)
        picked = self.main.workspace.inputs.picked["shots"]
        for stack, pixels in zip(picked.channels or [picked], channels, strict=True):
            self.shots[stack.key] = pixels, path.name

    def do_rename(self):
        if (layer := self.display.results.volume) is not None:
            layer.name += " (mine)"

    def do_rescale(self):
        """The layer is not used again: the next shots follow at once."""
        if (layer := self.display.results.volume) is not None:
            layer.scale = (3, 3, 3)
            for each in self.viewer.layers:  # the channels of a result move together
                if any(run_of(each) is run for run in run_of(layer).composite) or each is layer:
                    np.testing.assert_array_equal(each.scale[-3:], 3)
                    each.metadata["rescaled"] = True
            self.do_open()
            self.do_run()

    def do_run(self):
        self.has_deleted = False
        self.press(self.main.run_button)

    def do_move_slider(self):
        self.main.parameters.sliders[self.choose(["rho", "lam"])].slider.value += self.choose(
            [-9, 9]
        )

    def do_change_denoiser(self):
        denoiser = self.main.parameters.denoiser
        denoiser.value = "tikhonov" if denoiser.value == "tv" else "tv"

    def do_toggle_live(self):
        self.main.live.value = not self.main.live.value

    def do_toggle_region(self):
        self.main.scope.region.value = not self.main.scope.region.value

    def do_keep(self):
        self.do_run()
        self.finish(self.main)
        self.press(self.main.keep_button)

    def do_compare(self):
        self.press(self.compare.run_button)

    def do_pair(self):
        self.do_compare()
        self.finish(self.main)
        self.press(self.choose(list(self.compare.pair.modes.values())))

    def do_leave(self):
        self.press(self.compare.leave_button)

    def do_roll(self):
        self.viewer.dims.roll()

    def do_change_time(self):
        if self.viewer.dims.ndim == 4:
            self.viewer.dims.set_point(0, (self.viewer.dims.point[0] + 1) % 3)

    def do_reconstruct_all(self):
        self.path(".ome.zarr")
        self.press(self.main.recording.run)

    def do_delete(self):
        self.do_run()  # and so, at times, in mid-run
        spared = [self.display.input_layers.layers[role] for role in ("shots", "masks")]
        if layers := [layer for layer in self.viewer.layers if layer not in spared]:
            self.results.pop(layer := self.choose(layers), None)
            self.viewer.layers.remove(layer)
            self.has_deleted = True

    def do_reopen_docks(self):
        before = self.main.workspace.settings()
        for dock in (self.main, self.compare):
            self.viewer.window.remove_dock_widget(dock.native)
        self.compare, self.main = self.open_dock("Compare"), self.open_dock("Reconstruct")
        assert self.main.workspace.settings() == before

    def do_save(self):
        path, layer = self.path(self.choose([".ome.tif", ".tif", ".ome.zarr"])), self.display.shown
        if self.press(self.main.saving.save):
            self.finish(self.main)
            again = self.viewer.open(path, plugin="napari-cslsm")
            (same,) = (x for x in again if run_of(x) and run_of(x).channel == run_of(layer).channel)
            np.testing.assert_array_equal(same.data, layer.data)
            np.testing.assert_allclose(again[-1].extent.world, layer.extent.world)
            run = run_of(layer)
            part = f"{path}:channel={run.channel}" if run.channels else path
            assert cslsm.load_settings(part).replace(voxel_size=None) == run.settings.replace(
                voxel_size=None
            )
            assert again[-1].name.startswith(self.shots[run.extent.origin[0]][1])
            for each in again:
                self.viewer.layers.remove(each)
            self.done.append("saved")

    def expected(self, run, time):
        """Reconstruct anew, from only the run's own settings and extent."""
        shots, _ = self.shots[run.extent.origin[0]]
        (z, y, x), (depth, rows, columns) = self.box(run)
        shots, frame = shots if time is None else shots[time], np.s_[y : y + rows, x : x + columns]
        part = shots[z // 5 : (z + depth) // 5, *frame]
        return cslsm.reconstruct(part, self.masks[:, *frame], run.settings).volume

    @staticmethod
    def box(run):
        return run.extent.corner, run.extent.shape

    def check(self):
        workspace, display = self.main.workspace, self.display
        if workspace.jobs.status.error:
            raise workspace.jobs.status.error
        assert not workspace.jobs.status.text.endswith("…")
        assert self.viewer.layers.extent.units is not None
        for layer in self.viewer.layers:
            if (run := run_of(layer)) is not None:
                self.check_layer(layer, run)
        self.check_nothing_is_lost()
        self.check_canvas()
        if workspace.comparison.entries:
            extent, caption = workspace.comparison.extent, self.compare.caption.value
            assert self.shots[extent.origin[0]][1] in caption
            assert "Out of date" in caption or extent == workspace.inputs.selection.extent
        if (volume := display.results.volume) is not None and display.results.mip is not None:
            np.testing.assert_array_equal(display.results.mip.data, volume.data.max(axis=0))
        if (run := run_of(display.shown)) is not None:
            assert self.shots[run.extent.origin[0]][1] in self.main.saving.caption.value
            said = "linear estimate" if run.is_preview else f"λ={run.settings.lam:.3g}"
            assert said in self.main.saving.caption.value
        if run is not None and run is workspace.runs.current and not run.is_recording:
            agrees = run.settings.parameters == workspace.settings().parameters
            agrees &= run.extent == workspace.inputs.selection.extent
            assert agrees != ("have changed" in self.main.saving.caption.value)
        if (grid := display.scenes.grid) is not None:
            table = self.compare.table
            names = [table.item(row, 0).text() for row in range(table.rowCount())]
            for name, image, entry in zip(
                names, grid.images, workspace.comparison.entries, strict=True
            ):
                assert (image.name[:8], image.data is entry.run.volume) == (name[:8], True)
                if not name.startswith("Kept"):
                    np.testing.assert_array_equal(
                        image.data, self.expected(entry.run, grid.extent.time)
                    )
            self.done.append("tiles")
        if (pair := display.scenes.pair) is not None:
            for image, run in zip(pair.slices, pair.runs, strict=True):
                assert run.label in image.name
                first = np.rint((image.translate - run.extent.geometry.translate) / image.scale)
                block = tuple(
                    slice(int(a), int(a) + n) for a, n in zip(first, image.data.shape, strict=True)
                )
                np.testing.assert_array_equal(image.data, run.volume[block])
            self.done.append("paired")

    def check_canvas(self):
        """The caption names the topmost picture, and the sliders lie within a result that shows."""
        images = [x for x in self.viewer.layers if x.visible and is_opaque(x) and not is_beside(x)]
        caption = self.display.captions.overlays["top_left"].text
        run = run_of(images[-1]) if images else None
        assert (run.label in caption and run.extent.source in caption) if run else not caption
        if run and not images[-1].metadata.get("rescaled"):
            low, high = images[-1].extent.world[:, -3:]
            point = np.array(self.viewer.dims.point[-3:])
            across = [axis - self.viewer.dims.ndim for axis in self.viewer.dims.not_displayed]
            assert all(low[n] - 1 <= point[n] <= high[n] + 1 for n in across if n >= -3)
            self.done.append("captioned")
        pair = self.display.scenes.pair  # an overlay is not opaque
        assert images or (pair and any(x.visible for x in pair.slices)) or self.has_deleted

    def check_nothing_is_lost(self):
        """A result may be replaced only by one of the same shots."""
        current = self.main.workspace.runs.current
        own = {run.extent.origin for run in current.composite} if current else None
        for layer, (origin, data) in self.results.items():
            if own and origin not in own:
                assert (layer in self.viewer.layers, layer.data is data) == (True, True)
                self.done.append("spared")
        runs = ((layer, run_of(layer)) for layer in self.viewer.layers)
        self.results = {
            x: (run.extent.origin, x.data) for x, run in runs if run and not run.is_preview
        }

    def check_layer(self, layer, run):
        assert layer.name.startswith(self.shots[run.extent.origin[0]][1])
        self.done += ["composite"] * bool(run.channels)
        if run.is_preview:
            assert "preview" in layer.name.lower()
            np.testing.assert_allclose(layer.scale[-3:], (1.4, 2, 2))
            shots = self.shots[run.extent.origin[0]][0]
            expected = cslsm.preview(shots, self.masks)[2]
            np.testing.assert_allclose(layer.data[2], expected, rtol=1e-4, atol=1e-5)
            self.done.append("previewed")
            return
        if not layer.metadata.get("rescaled"):
            np.testing.assert_allclose(layer.scale[-3:], (1.4, 0.5, 0.5))
        np.testing.assert_allclose(
            layer.translate[-3:], np.multiply(run.extent.corner, (1.4, 0.5, 0.5))
        )
        if run.is_recording:
            whole = cslsm.reconstruct(
                self.shots[run.extent.origin[0]][0][2], self.masks, run.settings
            )
            np.testing.assert_array_equal(layer.data[2], whole.volume)
            self.done.append("recorded")
            return
        said = re.search(r"t = (\d)", layer.name)
        assert ("region" in layer.name) == (layer.data.shape != (20, 48, 56))
        assert ("Tikhonov" in layer.name) == (run.settings.denoiser == "tikhonov")
        if not any(layer.data is data and layer.name == name for data, name in self.checked):
            np.testing.assert_array_equal(layer.data, self.expected(run, said and int(said[1])))
            self.checked.append((layer.data, layer.name))


def test_every_label_and_file_agrees_with_the_pixels(
    viewer, open_dock, finish, answer, qtbot, tmp_path, shots, masks, movie, capsys
):
    viewer.layers.clear()
    viewer.add_image(masks, name="masks")
    user = User(viewer, open_dock, finish, answer, tmp_path, masks, [movie, shots])
    actions = [name for name in vars(User) if name.startswith("do_")] + ["do_save", "do_run"]
    rounds = (user.random.permutation(actions) for _ in range(ROUNDS))
    for action in ["do_open", "do_reconstruct_all", *np.concatenate(list(rounds))]:
        print(action)
        getattr(user, action)()
        finish(user.main)
        qtbot.wait(1)
        user.main.session.player.stop()  # so that the time point is the same in every run
        user.check()
    assert {"saved", "tiles", "paired", "recorded", "composite", "spared", "captioned"} <= set(
        user.done
    )
    assert "previewed" in user.done
    assert len(user.checked) > 10
    assert "Inconsistent units" not in capsys.readouterr().out
