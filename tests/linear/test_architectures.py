"""Published architectures as they are created, with only their classifiers unfrozen."""

import pytest
import timm
import torch
import torch.nn.functional as F
import transformers

from torch_newton_cg import fit

CLASSES, SAMPLES, DECAY = 3, 12, 0.1
TINY = {"embed_dim": 24, "depth": 1, "img_size": 32}
OF_ANY_SIZE = """
    resnet10t mobilenetv2_035 mobilenetv3_small_050 mobilenetv4_conv_small_050 lcnet_035 regnetx_002
    test_efficientnet test_convnext test_nfnet test_byobnet mnasnet_small dla46_c dpn48b rexnet_100
    mobilevit_xxs edgenext_xx_small pvt_v2_b0
""".split()
TIMM = {name: {} for name in OF_ANY_SIZE} | {
    "ghostnet_050": {"drop_rate": 0.0},
    "vit_tiny_patch16_224": TINY,
    "deit_tiny_distilled_patch16_224": TINY,
    "eva02_tiny_patch14_224": TINY | {"patch_size": 16},
}
LAYERS = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 50}
HUGGING_FACE = [
    *(
        (name, "SequenceClassification", "classifier")
        for name in ("bert", "distilbert", "deberta-v2")
    ),
    *((name, "SequenceClassification", "out_proj") for name in ("roberta", "electra")),
    *((name, "SequenceClassification", "score") for name in ("gpt2", "llama", "qwen2", "opt")),
    ("bert", "TokenClassification", "classifier"),
    ("llama", "CausalLM", "lm_head"),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*training mode", "ignore::DeprecationWarning")


def assert_fitted(model, loss_fn, inputs, target):
    result = fit(model, loss_fn, (inputs, target), weight_decay=DECAY, penalize_bias=True)
    assert result.tuned, result.explain()
    assert result.converged
    output = model.eval()(**inputs) if isinstance(inputs, dict) else model.eval()(inputs)
    penalty = sum(p.square().sum() for p in model.parameters() if p.requires_grad)
    loss = loss_fn(output, target) + DECAY / 2 * penalty
    assert result.loss == pytest.approx(loss.item(), rel=1e-3)


@pytest.mark.parametrize("name", TIMM)
def test_timm(name):
    model = timm.create_model(name, num_classes=CLASSES, **TIMM[name]).requires_grad_(False)
    found = model.get_classifier()
    for classifier in found if isinstance(found, tuple) else [found]:
        classifier.requires_grad_(True)
    images, labels = torch.randn(SAMPLES, 3, 32, 32), torch.arange(SAMPLES) % CLASSES
    assert_fitted(model, F.cross_entropy, images, labels)


@pytest.mark.parametrize(("name", "task", "head"), HUGGING_FACE)
def test_hugging_face(name, task, head):
    options = {"intermediate_size": 8, "num_key_value_heads": 2, "pad_token_id": 0}
    config = transformers.AutoConfig.for_model(name, num_labels=CLASSES, **LAYERS, **options)
    model = getattr(transformers, f"AutoModelFor{task}").from_config(config)
    for key, parameter in model.named_parameters():
        parameter.requires_grad_(head in key.split(".")[:2])
    mask = (torch.arange(6) < torch.randint(2, 7, (SAMPLES, 1))).long()
    ids = torch.randint(1, 50, mask.shape) * mask
    labels = ids[:, 0] if task.startswith("Sequence") else ids.masked_fill(mask == 0, -100)
    labels = labels if task == "CausalLM" else labels.where(labels < 0, labels % CLASSES)

    def loss_fn(output, target):
        return F.cross_entropy(output.logits.flatten(0, -2), target.flatten())

    assert_fitted(model, loss_fn, {"input_ids": ids, "attention_mask": mask}, labels)
