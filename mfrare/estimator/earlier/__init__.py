"""Runs from before a question.

`origins` finds them, `tables` places them in standard space, and `level_runs` holds what the emulator needs.
`gathered` does all of that for the loop.
"""
