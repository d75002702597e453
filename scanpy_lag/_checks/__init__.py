"""Checks of plain arguments, and the wording of messages. It may import `_model`."""
