"""The controls that the docks share. They hold no state: `refresh` reads the workspace."""
