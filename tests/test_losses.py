import math

import pytest
import torch

from pulse.losses import (
    log_error_loss,
    logistic_loss,
    magnitude_loss,
    mixit_loss,
    nnpu_objective,
    pu_risk_terms,
    sigmoid_loss,
)
from pulse.losses.approximation import compressed_loss
from pulse.losses.pu_risk import convex_risk_terms

# sigmoid(LN3) = 3/4, and its slope there is 3/16.
LN3 = math.log(3)


def nnpu(noisy_score, noisy_weight, **options):
    noise, noisy = (torch.tensor([value], requires_grad=True) for value in (LN3, noisy_score))
    terms = pu_risk_terms(noise, noisy, 0.5, noise_weights=2.0, noisy_weights=noisy_weight)
    objective, risk = nnpu_objective(terms, **options)
    objective.backward()
    return [*terms.tolist(), objective.item(), risk.item(), noise.grad.item(), noisy.grad.item()]


def test_nnpu_descends_the_risk_while_the_negative_term_is_positive():
    # positive = 1/2 * 2 * 1/4; negative = 4 * 1/2 - 1/2 * 2 * 3/4.
    assert nnpu(0.0, 4.0) == pytest.approx([1 / 4, 5 / 4, 3 / 2, 3 / 2, -3 / 8, 1])


def test_nnpu_climbs_the_negative_term_alone_when_it_is_below_zero():
    # negative = 1/4 - 3/4; the objective is -gamma times that, and the risk is the positive term.
    expected = [1 / 4, -1 / 2, 1 / 4, 1 / 4, 3 / 32, -3 / 32]
    assert nnpu(-LN3, 1.0, gamma=0.5) == pytest.approx(expected)


def test_beta_lets_the_negative_term_fall_below_zero():
    assert nnpu(-LN3, 1.0, beta=0.6) == pytest.approx(
        [1 / 4, -1 / 2, -1 / 4, 1 / 4, -3 / 8, 3 / 16]
    )


@pytest.mark.parametrize("loss", [sigmoid_loss, logistic_loss])
def test_pu_risk_equals_the_supervised_risk_on_labelled_data(loss):
    torch.manual_seed(0)
    scores, weights = torch.randn(1000).double(), torch.rand(1000).double()
    supervised = torch.cat([loss(scores[:700], +1), loss(scores[700:], -1)]) @ weights / 1000
    terms = pu_risk_terms(
        scores[:700], scores, 0.7, noise_weights=weights[:700], noisy_weights=weights, loss=loss
    )
    assert terms.sum().item() == pytest.approx(supervised.item(), rel=1e-12)


def test_with_the_sigmoid_loss_the_convex_form_is_the_pu_risk_plus_a_constant():
    torch.manual_seed(0)
    scores, (noise, noisy) = torch.randn(2, 100).double(), torch.rand(2, 100).double()
    options = {"noise_weights": noise, "noisy_weights": noisy, "loss": sigmoid_loss}
    convex, risk = (f(*scores, 0.7, **options).sum() for f in (convex_risk_terms, pu_risk_terms))
    assert (convex - risk).item() == pytest.approx(0.7 * noise.mean().item(), rel=1e-12)


def test_signal_losses_equal_their_equations():
    torch.manual_seed(0)
    mask, (mixture, target) = torch.rand(2, 5, 7), torch.randn(2, 2, 5, 7, dtype=torch.complex64)
    error = (mask * mixture - target).abs().square().mean((1, 2))
    assert torch.allclose(log_error_loss(mask, mixture, target, 0.1), 10 * (error + 0.1).log10())
    expected = ((mask * mixture).abs() - target.abs()).square().mean((1, 2))
    assert torch.allclose(magnitude_loss(mask, mixture, target), expected)
    error = ((mask * mixture).abs() ** 0.3 - target.abs() ** 0.3).square().mean((1, 2))
    expected = 10 * (error + 0.1).log10()
    assert torch.allclose(compressed_loss(mask, mixture, target, 0.1), expected, atol=0.01)


def test_mixit_chooses_its_assignment_for_each_example():
    # Bins 0 and 1 belong to the noisy clip and bin 2 to the noise. The examples swap outputs.
    noisy = torch.tensor([1.0, 1, 0]).expand(2, 1, 3).to(torch.complex64)
    noise = torch.tensor([0.0, 0, 1]).expand(2, 1, 3).to(torch.complex64)
    masks = torch.stack([torch.eye(3), torch.eye(3)[[0, 2, 1]]]).unsqueeze(2)
    assert mixit_loss(masks, noisy, noise).tolist() == [0, 0]
    # The signal may never go with the noise clip.
    assert mixit_loss(masks.flip(1), noisy, noise)[0] > 1
