import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from support import data, error_percent, tools

from qsmprep.errors import UsageError
from qsmprep.methods import NETWORKS
from qsmprep.networks.registry import build_network
from qsmprep.networks.weightfile import read_header, shipped_weights
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import Grid
from qsmprep.training import run, trainer
from qsmprep.training.pairs import find_pairs
from qsmprep.training.patches import PatchObjective
from qsmprep.training.recipe import TrainingRecipe

VARIANTS = [
    ("xqsm", {"mode": "cropped"}),
    ("noqsm", {"solver": "steepest-descent"}),
    ("lcmnet", {"modulation": False, "fusion": False, "width": 8}),
    ("lcmnet", {"magnitude": False, "start": "field", "pooling": "paper"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [*((name, {}) for name in NETWORKS), *VARIANTS])
def test_training_lowers_the_loss_on_the_same_patches(pairs, tmp_path, name, options):
    """Both runs draw the same patches, so only learning can part their losses."""

    def last_losses(rate):
        # These two begin at a conventional estimate, so their first gains are small.
        steps = {"hybrid": 16, "lcmnet": 30}.get(name, 10)
        recipe = TrainingRecipe(name, {"width": 4, **options}, steps, 1, 32, learning_rate=rate, warmup_steps=2)
        output = tmp_path / f"{rate}.safetensors"
        histories = run.train(recipe, output, tmp_path, pairs=find_pairs(pairs)[:1])
        assert options.items() <= read_header(output).options.items()
        return np.array([np.mean(history.training[-3:]) for history in histories.values()])

    assert (last_losses(0.01) < 0.97 * last_losses(1e-12)).all()


def test_an_interrupted_run_resumes_to_the_same_weights(pairs, tmp_path, monkeypatch):
    recipe, steps = TrainingRecipe("lpcnn", {"width": 4}, steps=6, batch=1, patch=16), []

    def interrupt(text, done, total):
        if text.startswith("Training") and done == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(trainer, "_CHECKPOINT_SECONDS", -1)
    run.train(recipe, tmp_path / "whole.safetensors", tmp_path, pairs=find_pairs(pairs))
    with pytest.raises(KeyboardInterrupt):
        run.train(recipe, tmp_path / "resumed.safetensors", tmp_path, pairs=find_pairs(pairs), progress=interrupt)
    run.train(
        recipe,
        tmp_path / "resumed.safetensors",
        tmp_path,
        pairs=find_pairs(pairs),
        progress=lambda *state: steps.append(state),
    )
    assert [done for text, done, _ in steps if text.startswith("Training")] == [4, 5, 6]
    torch.testing.assert_close(
        load_file(tmp_path / "resumed.safetensors"), load_file(tmp_path / "whole.safetensors"), atol=0, rtol=0
    )


def test_a_round_goes_on_from_the_earlier_one_which_is_trained_once(pairs, tmp_path):
    first, examples, steps = {"steps": 4, "batch": 1, "patch": 16}, find_pairs(pairs)[:1], []
    recipe = TrainingRecipe("lpcnn", {"width": 4}, steps=2, batch=1, patch=24, earlier=first)
    alone, tuned, both = (tmp_path / f"{name}.safetensors" for name in ("alone", "tuned", "both"))
    run.train(recipe.earlier_round(), alone, tmp_path, pairs=examples)
    run.train(recipe, tuned, tmp_path, pairs=examples, start_from=read_header(alone))
    for _ in range(2):
        run.train(recipe, both, tmp_path, pairs=examples, progress=lambda *state: steps.append(state))
        for checkpoint in tmp_path.glob("*.checkpoint.*"):
            checkpoint.unlink()
    assert [done for text, done, _ in steps if text.startswith("Training")] == [1, 2, 3, 4, 1, 2, 1, 2]
    torch.testing.assert_close(load_file(both), load_file(tuned), atol=0, rtol=0)
    assert recipe.is_recorded_in(read_header(both).recipe) and not read_header(tuned).recipe["earlier"]


def test_a_flag_holds_in_every_round_but_a_number_of_steps_leaves_one():
    recipe = TrainingRecipe("lpcnn", earlier={"steps": 7, "earlier": {"heads": 5}})
    second = recipe.overridden(heads=2).earlier_round()
    assert (second.steps, second.heads, second.earlier_round().heads) == (7, 2, 2)
    assert recipe.overridden(steps=3).earlier_round() is None
    with pytest.raises(UsageError, match="earlier must be"):
        TrainingRecipe("lpcnn", earlier={"network": "xqsm"})


def test_fine_tuning_keeps_the_statistics_that_the_weights_were_trained_with(pairs, tmp_path):
    start, output = shipped_weights("lpcnn"), tmp_path / "tuned.safetensors"
    recipe = TrainingRecipe("lpcnn", steps=3, batch=1, patch=16, learning_rate=1e-12)
    run.train(recipe, output, tmp_path, pairs=find_pairs(pairs)[:1], start_from=start)
    torch.testing.assert_close(load_file(output), load_file(start.path))


@pytest.mark.slow
def test_fine_tuned_weights_are_used_by_invert(pairs, tmp_path, capsys):
    weights, folder = tmp_path / "tuned.safetensors", pairs.parent
    training = ["train", "hybrid", "--fine-tune", "--pairs", pairs, "--patch", 32, "-o", weights, "--nprocs", 1]
    assert tools(*training, "--steps", 40, "--learning-rate", 0.002) == 0
    assert weights.with_suffix(".loss.png").read_bytes().startswith(b"\x89PNG")
    assert "fine-tuned" in read_header(weights).recipe["data"]
    errors = []
    for flags in ([], ["--weights", weights]):
        assert (
            tools(
                "invert",
                folder / "field0.nii",
                "--mask",
                folder / "mask.nii",
                *flags,
                "-o",
                tmp_path / "chi.nii",
                "--nprocs",
                1,
            )
            == 0
        )
        errors.append(error_percent(data(tmp_path / "chi.nii"), data(folder / "chi0.nii")))
    assert errors[1] < errors[0]
    assert tools(*training, "--steps", 21) == 64
    assert "another recipe" in capsys.readouterr().err


@pytest.mark.slow
def test_training_on_the_simulator_keeps_its_examples(tmp_path):
    assert (
        tools(
            "train",
            "hybrid",
            "--heads",
            1,
            "--steps",
            2,
            "--patch",
            16,
            "--option",
            "width=4",
            "-o",
            tmp_path / "w.safetensors",
            "--nprocs",
            1,
        )
        == 0
    )
    assert read_header(tmp_path / "w.safetensors").options == shipped_weights("hybrid").options | {"width": 4}
    assert len(list(tmp_path.glob("w_work/examples/*/*.npz"))) == 6


def test_mirrored_patches_keep_their_physics(pairs):
    example = find_pairs(pairs)[0]()
    grid = Grid(example.chi.shape, (1, 1.4, 0.8), (0.5, 0.2, 0.8))
    tilted = type(example)(
        type(example.problem)(forward_field(example.chi, grid) * example.problem.mask, example.problem.mask, grid),
        example.chi,
    )
    objective = PatchObjective(build_network("lpcnn", width=4), TrainingRecipe("lpcnn", batch=8, patch=40))
    batch, target = objective.batch([objective.prepare(tilted)], 0, np.random.default_rng(0), torch.device("cpu"))
    assert len({sample.grid for sample in batch.samples}) > 3
    assert ((batch.field_of(target) - batch.channels) * batch.mask).norm() < 0.03 * batch.channels.norm()


def test_a_flag_holds_in_the_parts_of_an_earlier_round_too():
    recipe = TrainingRecipe("hybrid", earlier={"parts": {"broad": {"heads": 28, "steps": 7}}})
    broad = recipe.overridden(heads=2).earlier_round().of_part("broad")
    assert (broad.heads, broad.steps) == (2, 7)
