"""The SOAP optimiser: Vyas and others, "SOAP: Improving and Stabilizing Shampoo using Adam", arXiv:2409.11321.

Files written by `model.save` name this class, so it must stay importable from this module.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class Soap(torch.optim.Optimizer):
    """Adam, run for each weight matrix in the eigenbases of its gradients' row and column covariances.

    Directions in which gradients are small get steps as large as the others. Those are the directions that tell rare
    books apart, where plain Adam leaves most of its regret.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        refresh_every: int = 20,
        weight_decay: float = 0.0,
    ) -> None:
        settings = {"lr": lr, "betas": betas, "eps": eps, "refresh_every": refresh_every, "weight_decay": weight_decay}
        super().__init__(params, settings)

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None:
                    self._update(weights, weights.grad, self.state[weights], group)
        return loss

    @staticmethod
    def _update(weights: Tensor, gradient: Tensor, state: dict[str, Tensor], group: dict[str, Any]) -> None:
        (first, second), is_matrix = group["betas"], weights.ndim == 2
        if not state:
            state.update(step=torch.zeros(()), mean=torch.zeros_like(weights), square=torch.zeros_like(weights))
            if is_matrix:
                rows, columns = weights.shape
                state.update(rows=weights.new_zeros(rows, rows), columns=weights.new_zeros(columns, columns))
        count = int(state["step"].add_(1))
        mean = state["mean"].lerp_(gradient, 1 - first)
        if is_matrix:
            state["rows"].addmm_(gradient, gradient.T, beta=second)
            state["columns"].addmm_(gradient.T, gradient, beta=second)
            if (count - 1) % group["refresh_every"] == 0:
                state["left"], state["right"] = _eigenvectors(state["rows"]), _eigenvectors(state["columns"])
            left, right = state["left"], state["right"]
            gradient, mean = left.T.mm(gradient).mm(right), left.T.mm(mean).mm(right)
        square = state["square"].lerp_(gradient * gradient, 1 - second)
        # The clamp warms the first steps up, and guards those just after the bases have turned.
        direction = (mean / square.sqrt().add_(group["eps"])).clamp_(-1, 1)
        rate = group["lr"] * (1 - second**count) ** 0.5 / (1 - first**count)
        if is_matrix:
            kept = 1 - group["lr"] * group.get("weight_decay", 0)  # as in AdamW
            weights.addmm_(left.mm(direction), right.T, beta=kept, alpha=-rate)
        else:
            weights.add_(direction, alpha=-rate)


def _eigenvectors(covariance: Tensor) -> Tensor:
    """In double precision, as the covariance of a layer with dead units is too near singular for single."""
    return torch.linalg.eigh(covariance.double().nan_to_num(0, 0, 0)).eigenvectors.to(covariance.dtype).contiguous()
