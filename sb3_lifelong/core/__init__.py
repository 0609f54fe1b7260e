"""What the linear and the deep models share: spaces, tasks, transitions, settings and the learner."""
