"""The command line. It calls the public functions, and may import any folder."""
