"""The real trainers, with accumulation, clipping, schedulers and their own checkpoints."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR
from torch.utils.data import DataLoader, TensorDataset

from tests.batch.common import BATCHES, X, Y, accuracy, train
from tests.helpers import flat, mlp
from torch_newton_cg import NewtonCG, TensorBoardHook

LOADER = DataLoader(TensorDataset(X, Y), 32)


def test_hugging_faces_trainer_trains_logs_and_resumes(tmp_path):
    from transformers import Trainer, TrainingArguments

    class Classifier(nn.Sequential):
        def forward(self, x, labels=None):
            logits = super().forward(x)
            return logits if labels is None else {"loss": F.cross_entropy(logits, labels)}

    def trained(checkpoint):
        model = Classifier(*mlp(16, 32, 3))
        optimizer = NewtonCG(model.parameters())
        optimizer.register_report_hook(TensorBoardHook(tmp_path / "log"))
        options = TrainingArguments(
            tmp_path,
            per_device_train_batch_size=32,
            gradient_accumulation_steps=2,
            max_steps=80,
            warmup_steps=4,
            save_steps=40,
            use_cpu=True,
            report_to=[],
            disable_tqdm=True,
        )
        rows = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
        Trainer(model, options, train_dataset=rows, optimizers=(optimizer, None)).train(checkpoint)
        return model

    model = trained(None)
    assert accuracy(model) > 0.9
    assert b"batch/rate" in next(tmp_path.glob("log/events.*")).read_bytes()
    assert torch.equal(flat(trained(str(tmp_path / "checkpoint-40"))), flat(model))


def lightning_run(folder, manual=False, checkpoint=None, **options):
    import lightning

    class Module(lightning.LightningModule):
        def training_step(self, batch, index):
            self.calls += 1
            loss = F.cross_entropy(self.model(batch[0]), batch[1])
            if not manual:
                return None if index == 5 else loss
            self.optimizers().zero_grad()
            self.manual_backward(loss)
            self.optimizers().step()

        def configure_optimizers(self):
            optimizer = NewtonCG(self.parameters())
            if manual:
                return optimizer
            scheduler = OneCycleLR(optimizer, 1.0, int(self.trainer.estimated_stepping_batches))
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    module = Module()
    module.model, module.calls, module.automatic_optimization = mlp(16, 32, 3), 0, not manual
    saver = lightning.pytorch.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    quiet = dict.fromkeys(("logger", "enable_model_summary", "enable_progress_bar"), False)
    trainer = lightning.Trainer(
        max_epochs=10, accelerator="cpu", callbacks=saver, **quiet, **options
    )
    trainer.fit(module, LOADER, ckpt_path=checkpoint)
    return module


@pytest.mark.parametrize(
    "options",
    [
        {"manual": True},
        {"precision": "bf16-mixed"},
        {"precision": "bf16-true"},
        {"accumulate_grad_batches": 2, "gradient_clip_val": 0.5},
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_and_resumes(options, tmp_path):
    module = lightning_run(tmp_path, **options)
    assert accuracy(module.model) > 0.9
    assert module.calls == 10 * len(LOADER)
    resumed = lightning_run(tmp_path / "again", checkpoint=tmp_path / "epoch=6.ckpt", **options)
    assert torch.equal(flat(resumed), flat(module))


def test_accelerate_trains_and_resumes(tmp_path):
    from accelerate import Accelerator

    def trained(resume):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), mlp(16, 32, 3)
        optimizer = NewtonCG(model.parameters())
        scheduler = OneCycleLR(optimizer, 1.0, 81)
        model, optimizer, loader, scheduler = accelerator.prepare(
            model, optimizer, LOADER, scheduler
        )
        for epoch in range(5 if resume else 0, 10):
            if epoch == 5:
                (accelerator.load_state if resume else accelerator.save_state)(tmp_path)
            for x, y in loader:
                with accelerator.accumulate(model):
                    accelerator.backward(F.cross_entropy(model(x), y))
                    if accelerator.sync_gradients:
                        accelerator.clip_grad_norm_(model.parameters(), 0.5)
                    optimizer.step()
                    scheduler.step()
                    optimizer.zero_grad()
        return model

    model = trained(resume=False)
    assert accuracy(model) > 0.9
    assert torch.equal(flat(trained(resume=True)), flat(model))


def test_skorch_trains_and_resumes(tmp_path):
    from skorch import NeuralNetClassifier, callbacks

    def net():
        extras = [
            callbacks.GradientNormClipping(0.5),
            callbacks.LRScheduler("StepLR", step_size=99),
        ]
        options = {"criterion": nn.CrossEntropyLoss, "batch_size": 64, "verbose": 0}
        return NeuralNetClassifier(
            mlp(16, 32, 3), optimizer=NewtonCG, lr=1.0, max_epochs=5, callbacks=extras, **options
        )

    first, resumed = net().fit(X, Y), net().initialize()
    files = {f"f_{name}": tmp_path / name for name in ("params", "optimizer", "history")}
    first.save_params(**files)
    resumed.load_params(**files)
    assert torch.equal(*(flat(own.partial_fit(X, Y).module_) for own in (first, resumed)))
    assert accuracy(first.module_) > 0.9


def test_a_grad_scaler_changes_no_step():
    model, scaler = mlp(16, 32, 3), torch.amp.GradScaler("cpu", growth_interval=5)
    twin = copy.deepcopy(model)
    optimizer = NewtonCG(model.parameters())
    for x, y in [*BATCHES, (X * torch.inf, Y), *BATCHES]:
        optimizer.zero_grad()
        scaler.scale(F.cross_entropy(model(x), y)).backward()
        scaler.step(optimizer)
        scaler.update()
    train(twin, epochs=2, bare=True)
    assert torch.equal(flat(twin), flat(model))
