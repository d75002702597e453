"""Find, read and keep the counts of an object. It may import `fitted`."""
