"""The docks: layout and wiring only."""
