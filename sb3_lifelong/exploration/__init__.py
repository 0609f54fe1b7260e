"""How to explore: by the paper's rule, or by the practical one."""
