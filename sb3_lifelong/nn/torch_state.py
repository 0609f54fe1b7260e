"""Training a network inside a program that has its own settings of torch."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch as th


@contextmanager
def own_torch_state(seed: int) -> Iterator[None]:
    """Whatever the program has set, and leaving that as it was: the generator, the type and the mode of gradients."""
    dtype = th.get_default_dtype()
    with th.random.fork_rng(devices=[]), th.inference_mode(False), th.enable_grad(), th.autocast("cpu", enabled=False):
        th.default_generator.manual_seed(seed)
        th.set_default_dtype(th.float32)
        try:
            yield
        finally:
            th.set_default_dtype(dtype)
