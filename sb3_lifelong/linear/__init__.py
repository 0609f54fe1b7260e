"""The paper: least-squares value iteration on features ``φ``. Start at ``equations.py``, then ``backward.py``."""
