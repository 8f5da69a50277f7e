"""Training the bundled weights, and adapting the prior to a user's own stacks."""
