"""A learned model of the next state. It knows nothing of rewards or endings."""
