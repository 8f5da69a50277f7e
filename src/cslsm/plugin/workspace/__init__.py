"""What a viewer is working on: its inputs, settings, job and runs. No Qt, and no napari."""
