# RL Zoo configs for all the algorithms. None needs tuning: they set only the budget, the horizon and the tasks.

default: &default
  policy: LinearPolicy
  n_timesteps: 25000
  callback:
    - sb3_lifelong.callbacks.RegretCallback
    - sb3_lifelong.callbacks.ReplanningCallback

deep-sea-treasure-v0: &treasure
  <<: *default
  env_wrapper:
    - lifelong_envs.TaskStream: {tasks: uniform, horizon: 25}

deep-sea-treasure-concave-v0: *treasure

resource-gathering-v0: *treasure

fruit-tree-v0:
  <<: *default
  n_timesteps: 12000
  env_wrapper:
    - lifelong_envs.TaskStream: {tasks: uniform, horizon: 6}

Lifelong/LinearMDP-v0:
  <<: *default
  n_timesteps: 20000

Lifelong/HouseholdRobot-v0:
  <<: *default
  n_timesteps: 30000

FrozenLake-v1:
  <<: *default
  n_timesteps: 60000

# Gymnasium 1.3 and later.
Taxi-v4:
  <<: *default
  n_timesteps: 30000
  env_kwargs: {max_episode_steps: 50}

MountainCar-v0: &classic
  <<: *default
  n_timesteps: 7500

CartPole-v1: *classic

Acrobot-v1: *classic

LunarLander-v3:
  <<: *default
  n_timesteps: 100000

# Real actions and goals are for ucblvd_gpi alone. Their regret is not known.
Pendulum-v1: &control
  policy: MlpPolicy
  n_timesteps: 15000
  callback:
    - sb3_lifelong.callbacks.ReplanningCallback

MountainCarContinuous-v0: *control

LunarLanderContinuous-v3: &robot
  <<: *control
  n_timesteps: 100000

Reacher-v5: *robot

HalfCheetah-v5: *robot

Hopper-v5: *robot

Walker2d-v5: *robot

mo-hopper-v5: &objectives
  <<: *robot
  env_wrapper:
    - lifelong_envs.TaskStream: {tasks: uniform}

mo-halfcheetah-v5: *objectives
