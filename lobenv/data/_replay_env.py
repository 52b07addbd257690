"""The entry point that Gymnasium specs saved with version 0.1 name."""

from lobenv.replay.env import LOBReplayEnv as LOBReplayEnv
