from agents._baselines import baselines

__all__ = ["baselines"]
