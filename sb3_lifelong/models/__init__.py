"""Value models: what is kept of experience, and what predicts values from it."""
