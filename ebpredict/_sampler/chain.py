"""One stretch of one chain: a pure function of its arguments, so that any worker can run it."""

from typing import NamedTuple

import numpy as np

from ebpredict._model.gaussian import Posterior
from ebpredict._numerics.least_squares import empty_basis
from ebpredict._sampler.draws import Draws, State
from ebpredict._sampler.landmarks import Landmarks
from ebpredict._sampler.moves import Record, Workspace, run_steps
from ebpredict._sampler.proposal import Merits, Proposal


class Stretch(NamedTuple):
    draws: Draws
    accepted: int
    evidence: Merits
    landmarks: Landmarks


def run_stretch(
    posterior: Posterior,
    proposal: Proposal,
    start: State,
    seed: np.random.SeedSequence,
    n_draws: int,
    steps_per_draw: int,
) -> Stretch:
    """Make up to `n_draws` draws: fewer if the sets grow well beyond the size of `start`."""
    posterior = posterior.refrozen()
    rng = np.random.default_rng(seed)
    script = proposal.script(rng, n_draws, steps_per_draw, len(posterior.row_scales))
    room = n_draws * (2 * len(start.members) + 8) + posterior.max_size
    record = Record(
        keys=np.empty(n_draws, dtype=np.int64),
        sizes=np.empty(n_draws, dtype=np.int64),
        levels=np.empty(n_draws, dtype=np.int64),
        rss=np.empty(n_draws),
        log_weights=np.empty(n_draws),
        members=np.empty(room, dtype=np.int64),
        coefs=np.empty(room),
        merits=np.zeros(len(script.moves)),
        landmarks=Landmarks.empty(proposal.landmarks.members.shape[1]),
    )
    basis = empty_basis(posterior.max_size, len(posterior.response), start.members)
    coefs, variances, deletion_odds, options = np.empty((4, posterior.max_size + 1))
    work = Workspace(coefs, variances, deletion_odds, options, np.empty_like(basis.members))
    size = len(start.members)
    made, accepted = run_steps(posterior, script, basis, size, start.level, work, record)

    moves = script.moves[: made * steps_per_draw]
    entries = np.flatnonzero(moves >= 0)
    n_columns = len(posterior.columns)
    evidence = Merits(
        np.bincount(moves[entries], record.merits[entries], n_columns).astype(np.float64),
        np.bincount(moves[entries], minlength=n_columns).astype(np.float64),
    )
    n_entries = record.sizes[:made].sum()
    draws = Draws(
        record.keys[:made],
        record.sizes[:made],
        record.levels[:made],
        record.rss[:made],
        record.log_weights[:made],
        record.members[:n_entries].copy(),
        record.coefs[:n_entries].copy(),
    )
    return Stretch(draws, accepted, evidence, record.landmarks)
