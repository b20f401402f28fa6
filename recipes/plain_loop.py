"""Train a small network on Adult for its worst group (sex x label), in a plain PyTorch loop."""

import argparse

import torch
import torch.nn.functional as F
from torch import nn

from fairminmax import BestEpoch, HedgeOGDOptimizer, group_metrics, load_dataset


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10, help="passes over the training rows")
    epochs = parser.parse_args().epochs

    torch.manual_seed(0)
    data = load_dataset("adult").tensors("sex", by_label=False)
    loaders = data.loaders(batch_size=128)
    model = nn.Sequential(nn.Linear(data.input_shape[0], 64), nn.ReLU(), nn.Linear(64, 2))
    adam = torch.optim.Adam(model.parameters())
    optimizer = HedgeOGDOptimizer(model, data.group_names, classes=2, base=adam, tradeoff=0.7)
    best = BestEpoch(model, optimizer, loaders.validation)

    for _ in range(epochs):
        for x, y, group in loaders.train:
            optimizer.zero_grad()
            losses = F.cross_entropy(model(x), y, reduction="none")
            optimizer.weighted_loss(losses, group, label=y).backward()
            optimizer.step()
        best.update()
    model = nn.Sequential(best.restore(), best.decision())

    x, y, group = data.test[:]
    with torch.no_grad():
        metrics = group_metrics(y, model(x).argmax(1), group, by_label=True)
    print(f"Test accuracy {metrics.accuracy:.1%}, worst group {metrics.worst_group_accuracy:.1%}")


if __name__ == "__main__":
    main()
