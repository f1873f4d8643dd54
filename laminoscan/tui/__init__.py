"""The operator's terminal UI. It holds no numerics: the command line calls the same pipeline."""
