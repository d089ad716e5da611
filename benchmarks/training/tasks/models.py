"""The networks of the training tasks. Images come as rows of 784 pixels."""

from __future__ import annotations

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

MINILM = "sentence-transformers/all-MiniLM-L{}-v2"
INTENTS = 77


def dense(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    pairs = [(nn.Linear(a, b), activation()) for a, b in itertools.pairwise(widths)]
    return nn.Sequential(*itertools.chain(*pairs))[:-1]


def mlp() -> nn.Module:
    hidden = [(nn.Linear(a, b), nn.ReLU(), nn.Dropout(0.1)) for a, b in ((784, 256), (256, 128))]
    return nn.Sequential(*hidden[0], *hidden[1], nn.Linear(128, 10))


def regressor() -> nn.Module:
    return dense(10, 64, 64, 1, activation=nn.SiLU)


class LSTM(nn.Module):
    def __init__(self, vocabulary: int) -> None:
        super().__init__()
        self.tokens, self.head = nn.Embedding(vocabulary, 32), nn.Linear(128, vocabulary)
        self.lstm = nn.LSTM(32, 128, batch_first=True)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.lstm(self.tokens(tokens))[0])


def _convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)
    )


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            _convolution(inputs, outputs, 3, stride),
            nn.ReLU(),
            _convolution(outputs, outputs, 3, 1),
        )
        self.skip = nn.Identity() if stride == 1 else _convolution(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.body(x) + self.skip(x))


def resnet() -> nn.Module:
    stem = nn.Unflatten(1, (1, 28, 28)), _convolution(1, 16, 3, 2), nn.ReLU()
    blocks = Residual(16, 16, 1), Residual(16, 32, 2), Residual(32, 64, 2)
    return nn.Sequential(*stem, *blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))


class VAE(nn.Module):
    """It returns its loss, the negative evidence lower bound of an image."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 32))
        self.decoder = nn.Sequential(nn.Linear(16, 256), nn.ReLU(), nn.Linear(256, 784))

    def forward(self, x: Tensor) -> Tensor:
        mean, log_variance = self.encoder(x).chunk(2, dim=1)
        logits = self.decoder(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum() / 2
        error = F.binary_cross_entropy_with_logits(logits, x, reduction="sum")
        return (error + divergence) / len(x)


class Encoder(nn.Module):
    """The first `layers` of the MiniLM that has `depth`, with mean pooling and a new head."""

    def __init__(self, depth: int, layers: int, train_words: bool = False) -> None:
        from transformers import AutoModel, logging

        super().__init__()
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        options = {"num_hidden_layers": layers, "add_pooling_layer": False}
        self.body = AutoModel.from_pretrained(MINILM.format(depth), **options).train()
        self.body.embeddings.word_embeddings.requires_grad_(train_words)
        self.head = nn.Linear(self.body.config.hidden_size, INTENTS)

    def forward(self, tokens: Tensor) -> Tensor:
        mask = tokens > 0
        hidden = self.body(tokens, attention_mask=mask).last_hidden_state
        return self.head((hidden * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


class Adapted(nn.Module):
    """A frozen layer with a LoRA adapter of rank 8."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.layer, self.down = layer, nn.Linear(layer.in_features, 8, bias=False)
        self.up = nn.Linear(8, layer.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x) + self.up(self.down(x))


def adapted_encoder() -> nn.Module:
    model = Encoder(6, 2)
    for layer in model.body.requires_grad_(False).encoder.layer:
        attention = layer.attention.self
        attention.query, attention.value = Adapted(attention.query), Adapted(attention.value)
    return model


class ViT(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.patches, self.head = nn.Conv2d(1, 64, 7, stride=7), nn.Linear(64, 10)
        self.positions = nn.Parameter(0.02 * torch.randn(16, 64))
        options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
        layers = (nn.TransformerEncoderLayer(64, 4, 128, **options) for _ in range(2))
        self.body = nn.Sequential(*layers, nn.LayerNorm(64))

    def forward(self, x: Tensor) -> Tensor:
        patches = self.patches(x.view(-1, 1, 28, 28)).flatten(2).mT
        return self.head(self.body(patches + self.positions).mean(1))


class Denoiser(nn.Module):
    """It returns its loss, the error in the noise that it finds in an image of 14 x 14."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [nn.Sequential(nn.Conv2d(n, 24, 3, padding=1), nn.SiLU()) for n in (2, 24, 24)]
        self.body = nn.Sequential(*hidden, nn.Conv2d(24, 1, 3, padding=1))

    def forward(self, x: Tensor) -> Tensor:
        images = 2 * F.avg_pool2d(x.view(-1, 1, 28, 28), 2) - 1
        noise, level = torch.randn_like(images), torch.rand(len(x), 1, 1, 1).expand_as(images)
        noisy = (1 - level).sqrt() * images + level.sqrt() * noise
        return F.mse_loss(self.body(torch.cat([noisy, level], dim=1)), noise)


class BagOfWords(nn.Module):
    def __init__(self, vocabulary: int) -> None:
        super().__init__()
        self.words = nn.EmbeddingBag(vocabulary, 64, padding_idx=0)
        self.head = nn.Sequential(nn.Dropout(0.2), nn.Linear(64, INTENTS))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.words(tokens))
