"""The state models: inputs, method settings, the background job and the runs."""
