"""What the user is told about the input: why it is refused, or how it misfits the model."""
