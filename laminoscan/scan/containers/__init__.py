"""The kinds of file that hold images: one module each, behind `stack.Container`."""
