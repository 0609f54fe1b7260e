"""The ways of Stable-Baselines3 and Gymnasium: VecEnvs, wrappers, observations, data sets and export."""
