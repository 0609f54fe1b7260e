"""LifelongDyna: one model of the dynamics, and a policy for each task that is trained inside it."""
