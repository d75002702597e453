"""The stored formats, and all-or-nothing writes. It may import `_input` and all below that."""
