"""The general path: any differentiable loss, through autograd."""
