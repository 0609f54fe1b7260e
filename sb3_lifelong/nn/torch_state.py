"""Training a network inside a program that has its own settings of torch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch as th
from torch.optim.adamw import adamw

_FUSES_ON_CPU = th.__version__ >= "2.4"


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


@th.no_grad()
def adamw_step(
    weights: Sequence[th.Tensor],
    gradients: Sequence[th.Tensor],
    means: list[th.Tensor],
    squares: list[th.Tensor],
    steps: list[th.Tensor],
    learning_rate: float,
    weight_decay: float,
) -> None:
    """Torch's own AdamW, in its functional form. The class takes a tenth longer for each of these small steps, and
    seconds to build the first time, since it imports torch's compiler."""
    adamw(
        list(weights),
        [gradient.contiguous() for gradient in gradients],
        means,
        squares,
        [],
        steps,
        fused=_FUSES_ON_CPU or None,
        amsgrad=False,
        beta1=0.9,
        beta2=0.999,
        lr=learning_rate,
        weight_decay=weight_decay,
        eps=1e-8,
        maximize=False,
    )
