"""The image sets of the examples, as `(images, labels)` tensors for training and for testing."""

from __future__ import annotations

import torch
from torch import Tensor

Split = tuple[Tensor, Tensor]


def load_images(name: str, data_dir: str) -> tuple[Split, Split]:
    """Images are (N, 1, height, width), from 0 to 1."""
    return _digits() if name == "digits" else (_fashion(data_dir, True), _fashion(data_dir, False))


def _digits() -> tuple[Split, Split]:
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
    labels = torch.tensor(digits.target)
    test = torch.arange(len(labels)) % 5 == 0
    return (images[~test], labels[~test]), (images[test], labels[test])


def _fashion(data_dir: str, train: bool) -> Split:
    from torchvision.datasets import FashionMNIST

    try:
        dataset = FashionMNIST(data_dir, train=train, download=True)
    except RuntimeError as error:
        raise OSError(
            f"Fashion-MNIST is not in {data_dir} and could not be downloaded. Unpack its four "
            f"files into {data_dir}/FashionMNIST/raw, or choose another --data_dir."
        ) from error
    return dataset.data[:, None] / 255, dataset.targets
