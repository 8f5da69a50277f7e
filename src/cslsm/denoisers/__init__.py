"""The priors. To add one, write a `Denoiser` in a file of its own and list it in `registry`."""
