"""The suite of training tasks. Each is a function of the data's folder."""

from . import adversarial, control, edited, full_batch, lengths, networks, pretrained, tables


def _named(*tasks):
    return {task.__name__: task for task in tasks}


# The races in equal time run these by default.
FIRST = _named(
    networks.gpt,
    networks.lstm,
    networks.resnet,
    networks.mlp,
    networks.vae,
    networks.finetune,
    networks.lora,
)
TUNED_ON = FIRST | _named(
    networks.vit,
    networks.regression,
    lengths.short_linear,
    lengths.long_regression,
    lengths.digits,
    lengths.noisy_labels,
    tables.words,
    tables.ratings,
    tables.ratings_unit,
    pretrained.language_model,
    control.ppo,
    adversarial.gan,
    full_batch.siren,
    full_batch.texture,
    edited.clamped,
    edited.new_rows,
    edited.heads_in_turn,
)
# No rule and no constant may be chosen by looking at these.
SET_ASIDE = _named(
    networks.denoiser,
    lengths.short_mlp,
    lengths.long_characters,
    lengths.few_images,
    tables.ranking,
    tables.clicks,
    pretrained.sentence_pairs,
    control.dqn,
    full_batch.pendulum,
    full_batch.mixture,
    edited.dictionary,
    edited.layer_drop,
)
SUITE = TUNED_ON | SET_ASIDE
PRETRAINED = {"finetune", "lora", "language_model", "sentence_pairs"}
TASKS = SUITE | _named(networks.deep_finetune, networks.long_gpt)  # These two take minutes.
