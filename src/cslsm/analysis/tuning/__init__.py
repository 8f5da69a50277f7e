"""Choosing ρ, λ and γ by Bayesian optimisation."""
