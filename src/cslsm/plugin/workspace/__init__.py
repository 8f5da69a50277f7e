"""The state of the plugin, and the tasks that act on it. It imports neither Qt nor napari."""
