"""Our own method: one active learner, whose loop is in `learner`."""
