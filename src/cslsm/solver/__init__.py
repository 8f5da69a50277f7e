"""Settings, presets, the ADMM iteration and its result."""
