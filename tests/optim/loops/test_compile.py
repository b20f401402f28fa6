import shutil

import pytest
import torch

from tests.optim.support import (
    GROUPS,
    PAST_POOLING,
    adam,
    assert_same_run,
    batches,
    loss_of,
    pair,
    train,
    with_mask,
)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


def train_compiled(model, optimizer, data, backend="aot_eager"):
    """Compile the model and the loss as one graph, which must serve for the whole run."""
    compiled = torch.compile(loss_of, backend=backend, fullgraph=True)
    for step, batch in enumerate(data):
        with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
            loss = compiled(model, optimizer, batch)
            compiled(model, optimizer, data[0])  # No backward(), so Hedge must not hear of it.
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return model, optimizer


@pytest.mark.parametrize("form", ["ids", "membership"])
def test_the_loss_compiles_once_whatever_the_weights_and_the_mix(form):
    data = batches(PAST_POOLING if form == "ids" else 12)
    if form == "membership":
        data = [(x, y, torch.eye(GROUPS, dtype=torch.bool)[group]) for x, y, group in data]
    assert_same_run(train_compiled(*pair(adam), data), train(*pair(adam), data), 1e-9)


def test_masks_and_labels_compile_once():
    def loss(model, optimizer, batch):
        x, y, group, mask = with_mask(batch)
        return optimizer.weighted_loss(model(x) ** 2, group, label=y, weight=mask)

    runs = pair(adam, classes=2), pair(adam, classes=2)
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for step, batch in enumerate(batches(8)):
        for (model, optimizer), function in zip(runs, (compiled, loss), strict=True):
            with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
                function(model, optimizer, batches(9)[-1]).backward()
                model.zero_grad()
                function(model, optimizer, batch).backward()
            optimizer.step()
    assert_same_run(*runs, 1e-9)


def test_k_losses_compile_once():
    data = [(x, y, None) for x, y, _ in batches(PAST_POOLING, rows=GROUPS)]
    assert_same_run(train_compiled(*pair(adam), data), train(*pair(adam), data), 1e-9)


@pytest.mark.skipif(not shutil.which("g++"), reason="the default backend needs a C++ compiler")
def test_the_default_backend():
    run = train_compiled(*pair(adam), batches(12), backend="inductor")
    assert_same_run(run, train(*pair(adam), batches(12)), 1e-9)


def test_a_compiled_model():
    model, optimizer = pair()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert_same_run(train(compiled, optimizer, batches(12)), train(*pair(), batches(12)), 1e-9)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf:UserWarning")
def test_a_whole_compiled_step_does_not_recompile():
    (model, optimizer), data = pair(adam), batches(PAST_POOLING)

    @torch.compile(backend="aot_eager")
    def step(batch):
        optimizer.zero_grad()
        loss_of(model, optimizer, batch).backward()
        optimizer.step()

    for index, batch in enumerate(data):
        with torch.compiler.set_stance("fail_on_recompile" if index > 1 else "default"):
            step(batch)
    assert_same_run((model, optimizer), train(*pair(adam), data), 1e-9)


@pytest.mark.parametrize("bad", [-2, GROUPS])
def test_compiled_code_refuses_an_id_out_of_range(bad):
    compiled = torch.compile(pair()[1].weighted_loss, backend="aot_eager", fullgraph=True)
    with pytest.raises(RuntimeError, match=r"outside 0\.\.2"):
        compiled(torch.ones(2, requires_grad=True), torch.tensor([0, bad]))


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf:UserWarning")
@pytest.mark.skipif(torch.__version__ < "2.10", reason="It compiles anew for each list of names.")
def test_names_are_read_outside_the_graph_or_refused_with_the_remedy():
    names = ["a", "b", "c"]
    data = [(x, y, [names[k] for k in group]) for x, y, group in batches(6)]
    (model, optimizer), compiled = pair(groups=names), torch.compile(loss_of, backend="eager")
    for step, batch in enumerate(data):
        optimizer.zero_grad()
        with torch.compiler.set_stance("fail_on_recompile" if step else "default"):
            compiled(model, optimizer, batch).backward()
        optimizer.step()
    assert_same_run((model, optimizer), train(*pair(), batches(6)), 1e-9)
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match="group_ids"):
        train_compiled(model, optimizer, data)
    assert pair(groups=names, classes=2)[1].group_ids(["c", None]).tolist() == [2, -1]
