"""The ranker's network: a linear term, plus one hidden layer of rectified linear units."""

from typing import NamedTuple, Self

import numpy as np

from ...records.formats import Cells
from .inputs import INPUTS, ITEM_SIGNALS

__all__: list[str] = []

HIDDEN_UNITS = 24
PARAMETERS = INPUTS * HIDDEN_UNITS + 2 * HIDDEN_UNITS + INPUTS
LOGIT_RANGE = 60.0
"""A logit counts as at most this far below the best, so that every probability is positive."""


class Network(NamedTuple):
    """Views of one flat array of `PARAMETERS` numbers, which holds these fields in their order."""

    hidden: Cells
    """The weights of the hidden layer, by input and unit."""
    biases: Cells
    output: Cells
    """The weight of each hidden unit in the logit."""
    linear: Cells
    """The weight of each input in the logit."""

    @classmethod
    def of(cls, parameters: Cells) -> Self:
        """Return the network in a flat array, which it shares."""
        biases_start = INPUTS * HIDDEN_UNITS
        output_start = biases_start + HIDDEN_UNITS
        return cls(
            hidden=parameters[:biases_start].reshape(INPUTS, HIDDEN_UNITS),
            biases=parameters[biases_start:output_start],
            output=parameters[output_start:-INPUTS],
            linear=parameters[-INPUTS:],
        )

    def logits(self, item_signals: Cells, user_signals: Cells) -> Cells:
        """Return the logit of each candidate, up to a constant that is the same for them all.

        Args:
            item_signals: A row for each of `ITEM_SIGNALS`, with a column for each candidate.
            user_signals: The value of each of `USER_SIGNALS`.
        """
        split = len(ITEM_SIGNALS)
        biases = user_signals @ self.hidden[split:] + self.biases
        # max(a + b, 0) is max(a, -b) + b, and the last term is part of the constant.
        units = self.hidden[:split].T @ item_signals
        np.maximum(units, -biases[:, None], out=units)
        logits: Cells = self.output @ units + self.linear[:split] @ item_signals
        return logits


def probabilities(logits: Cells) -> Cells:
    """Return the softmax of some logits, of which there is at least one. Each value is positive."""
    odds = np.exp(np.fmax(logits - logits.max(), -LOGIT_RANGE))
    shares: Cells = odds / odds.sum()
    return shares
