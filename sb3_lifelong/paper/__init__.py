"""The algorithms of Amani, Yang and Cheng (2022), arXiv:2206.00270, to the letter. They need only torch.

Read ``equations.py`` and ``backward.py``, and then any one algorithm:

=====================  =====================================================================
``lsvi.py``            Algorithm 1, Lifelong-LSVI
``ucblvd.py``          Algorithm 2, UCBlvd; 3, with unknown rewards; and 4, with a general ψ
``shared.py``          Algorithm 5, Lifelong-LSVI with computation sharing
=====================  =====================================================================
"""
