"""The built-in problems, written against the public API only. `mfrare.load_problem` returns them."""
