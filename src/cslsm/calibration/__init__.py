"""What is learned about the rig from its data, and the warnings."""
