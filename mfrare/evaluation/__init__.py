"""The one door to every model: batching, workers, error policy, counting and the store."""
