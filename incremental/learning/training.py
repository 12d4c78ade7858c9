"""Trains the ranker's network by Adam, on a replay buffer of the latest examples.

The loss is the softmax cross-entropy over one request's candidates, with the watched item as the
answer. An example is a request with a sample of its candidates, drawn in favour of those that
the model scores highly. Each logit is corrected for that chance (sampled softmax).
"""

import numpy as np

from ...store.kernels.arrays import Array, grown
from ...store.ranking.learned.inputs import INPUTS, ITEM_SIGNALS, USER_SIGNALS, row_of_signal
from ...store.ranking.learned.network import HIDDEN_UNITS, PARAMETERS, Network

BUFFER_SIZE = 4000
"""This many of the latest examples are trained on."""
CANDIDATES = 48
"""An example is a request with this many candidates, of which the first is the answer."""
BATCH_SIZE = 32
EXAMPLES_PER_STEP = 5
"""A step of `BATCH_SIZE` examples is taken each time that this many new ones have come."""

FIRST_RATE = 0.006
LEAST_RATE = 0.002
RATE_STEPS = 200
"""The learning rate falls with the root of the steps, counted in units of this many."""
WEIGHT_DECAY = 0.007
AVERAGED_STEPS = 64
"""The model that serves is the mean of the weights over about this many steps."""
MOMENTUM_STEPS = 10
VARIANCE_STEPS = 100
"""Adam's running means of the gradient and of its square reach back about this many steps."""
STANDARDISED_STEPS = 500
"""The means and deviations by which inputs are standardised reach back about this many steps."""
LEAST_DEVIATION = 0.1
"""This is added to each deviation, so that an input which has been constant stays in bounds."""
MAX_SIGNAL = 60
"""An example with a signal beyond this, or one that is no number, is not trained on."""
SIGNAL_STEPS = 512
"""An item's signal is stored as a whole number of steps, of which this many make 1."""
LEAST_LOGIT = -20.0
"""In training, a logit counts as at most this far below the best. Denormal floats are slow."""
LEAST_WEIGHT = 1e-12
"""A smaller weight serves as 0. That of an unused input decays until it is denormal."""

TRAINING_EXAMPLE = np.dtype(
    [
        ("signals", "i2", (CANDIDATES, len(ITEM_SIGNALS))),
        ("corrections", "f4", (CANDIDATES,)),  # -inf for a place that has no candidate
        ("user_signals", "f4", (len(USER_SIGNALS),)),
    ]
)
"""It holds only signals, and so names neither a user nor an item."""


class Trainer:
    """The network's weights, and all that is needed to go on training them.

    Every random draw is seeded by a count, so the same examples give the same weights.
    """

    SAVED = (
        "examples",
        "steps",
        "_buffer",
        "_weights",
        "_averaged",
        "_moments",
        "_input_moments",
        "trained",
    )

    def __init__(self) -> None:
        self.examples = 0
        """The number of examples that have been stored."""
        self.steps = 0
        self._buffer = np.zeros(0, TRAINING_EXAMPLE)
        self._weights = _first_weights()
        """The parameters, for standardised inputs."""
        self._averaged = self._weights.copy()
        self._moments = np.zeros((2, PARAMETERS), np.float32)
        self._input_moments = np.zeros((2, INPUTS), np.float32)
        """The running mean and variance of each input."""
        self.trained = self._weights.copy()
        """The averaged parameters, for inputs as they are. Until the first step, they rank as the
        formula does."""

    @property
    def owed_steps(self) -> int:
        """The number of steps that are due for the stored examples, and have not been taken."""
        return max(0, (self.examples - BATCH_SIZE) // EXAMPLES_PER_STEP - self.steps)

    def train(self, examples: Array, rng: np.random.Generator, may_owe: int = 0) -> None:
        """Store some examples, take the steps that are due, and bring `trained` up to date.

        Args:
            examples: `TRAINING_EXAMPLE` records.
            rng: It draws the examples of each step.
            may_owe: This many steps may be left to `take_steps`.
        """
        examples = examples[-BUFFER_SIZE:]
        slots = (self.examples + np.arange(len(examples))) % BUFFER_SIZE
        self.examples += len(examples)
        stored = min(self.examples, BUFFER_SIZE)
        self._buffer = grown(self._buffer, stored)[:BUFFER_SIZE]
        self._buffer[slots] = examples
        self.take_steps(self.owed_steps - may_owe, rng)
        if not self.steps:
            return
        means, deviations = self._standardisation()
        self.trained = self._averaged.copy()
        network = Network.of(self.trained)
        network.hidden[:] /= deviations[:, None]
        network.biases[:] -= means @ network.hidden
        network.linear[:] /= deviations
        self.trained[np.abs(self.trained) < LEAST_WEIGHT] = 0

    def take_steps(self, count: int, rng: np.random.Generator) -> None:
        """Take up to `count` of the owed steps. They reach `trained` with the next `train`."""
        stored = min(self.examples, BUFFER_SIZE)
        for _ in range(min(count, self.owed_steps)):
            self._step(self._buffer[rng.integers(stored, size=BATCH_SIZE)])

    def _step(self, batch: Array) -> None:
        self.steps += 1
        steps = self.steps
        inputs = np.empty((len(batch), CANDIDATES, INPUTS), np.float32)
        inputs[:, :, : len(ITEM_SIGNALS)] = batch["signals"] * np.float32(1 / SIGNAL_STEPS)
        inputs[:, :, len(ITEM_SIGNALS) :] = batch["user_signals"][:, None]
        sample = inputs[:, 1::8].reshape(-1, INPUTS)
        moments = np.array([sample.mean(axis=0), sample.var(axis=0)])
        self._input_moments += (moments - self._input_moments) / min(steps, STANDARDISED_STEPS)
        means, deviations = self._standardisation()
        inputs -= means
        inputs /= deviations

        gradient = loss_gradient(self._weights, inputs, batch["corrections"])
        gradient += WEIGHT_DECAY * self._weights
        mean, square = self._moments
        mean += (gradient - mean) / min(steps, MOMENTUM_STEPS)
        square += (gradient * gradient - square) / min(steps, VARIANCE_STEPS)
        rate = max(LEAST_RATE, FIRST_RATE / (1 + steps / RATE_STEPS) ** 0.5)
        self._weights -= rate * mean / (np.sqrt(square) + 1e-6)
        self._averaged += (self._weights - self._averaged) / min(1 + steps // 4, AVERAGED_STEPS)

    def _standardisation(self) -> tuple[Array, Array]:
        means, variances = self._input_moments
        return means, np.sqrt(variances) + LEAST_DEVIATION


def loss_gradient(weights: Array, inputs: Array, corrections: Array) -> Array:
    """Return the gradient of the mean loss of some examples, whose first candidates were watched.

    Each product is one request's, which is too small for a BLAS library to start threads for.

    Args:
        weights: The parameters of the network.
        inputs: By request and candidate, the standardised inputs.
        corrections: By request and candidate, what is added to the logit.
    """
    network = Network.of(weights)
    units = inputs @ network.hidden
    units += network.biases
    np.maximum(units, 0, out=units)
    logits = units @ network.output + inputs @ network.linear + corrections
    errors = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), LEAST_LOGIT))
    errors /= errors.sum(axis=1, keepdims=True)
    errors[:, 0] -= 1
    errors /= len(inputs)

    gradient = np.empty_like(weights)
    slopes = Network.of(gradient)
    by_request = errors[:, None]
    is_active = np.sign(units)
    slopes.linear[:] = (by_request @ inputs).sum(axis=(0, 1))
    slopes.output[:] = (by_request @ units).sum(axis=(0, 1))
    slopes.biases[:] = (by_request @ is_active).sum(axis=(0, 1)) * network.output
    is_active *= errors[:, :, None]
    slopes.hidden[:] = (inputs.transpose(0, 2, 1) @ is_active).sum(axis=0) * network.output
    return gradient


def _first_weights() -> Array:
    weights = np.zeros(PARAMETERS, np.float32)
    network = Network.of(weights)
    network.hidden[:] = np.random.default_rng(0).normal(0, INPUTS**-0.5, (INPUTS, HIDDEN_UNITS))
    network.linear[row_of_signal("formula's score")] = 1
    return weights
